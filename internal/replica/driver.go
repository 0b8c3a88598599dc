package replica

import (
	"sync/atomic"
	"time"

	"github.com/healkv/heal/internal/membership"
	"github.com/healkv/heal/recovery"
)

// Config is fixed for the life of a Driver.
type Config struct {
	// Config is for every shard's cores. The driver fills in Boot and Shard.
	recovery.Config
	Address string
	// Nodes is how many are configured.
	Nodes int
	Lease time.Duration
	// HangLimit is how long a step or a flush may take before the heartbeat stops.
	HangLimit time.Duration
	// DrainLimit is the longest that a node which stops waits for its clients.
	DrainLimit time.Duration
	// CMPatience is how long a node that has left looks for a CM to tell.
	CMPatience time.Duration
	// IdleFlushDelay bounds the wait of the marks that no answer waits for.
	IdleFlushDelay time.Duration
	// FaultPause comes before joining again after a fault of a store. RoomPatience is how long a node that ran out
	// of room waits for more. It then tries anyway: the cluster may need it for a restart, or have less data by now.
	FaultPause, RoomPatience Backoff
	// Dying, unless nil, is true from before any companion reports this process dead. Any thread may call it.
	Dying func() bool
	// Outlived is the boot whose end this process's lock on its directory proves, or 0.
	Outlived uint64
}

// Backoff is a time that doubles between two bounds.
type Backoff struct{ First, Last time.Duration }

func (b Backoff) after(previous time.Duration) time.Duration {
	return min(max(2*previous, b.First), b.Last)
}

// Host is what a node as a whole runs on.
type Host interface {
	// Now reads a monotonic clock, from any thread.
	Now() time.Duration
	// Cluster is the stamp on the node's directories, which Stamp sets durably.
	Cluster() membership.ClusterID
	Stamp(membership.ClusterID) error
	// Parallel runs job for each number below count, and waits for all.
	Parallel(count int, job func(i int))
}

// Driver is what outlasts a node's instances.
type Driver struct {
	config  Config
	host    Host
	volumes []*volume

	// serving is the current instance while it is a member, and else nil.
	serving atomic.Pointer[Instance]
	// admitted is about the size of the writes that the cores have taken on and not finished.
	admitted atomic.Int64
	history  atomic.Pointer[History]

	// The rest is handed from one instance to the next.
	known                    *membership.Membership
	resumeAt, lastFault      time.Duration
	faultPause, roomPatience time.Duration
	// localLoad is how long the stores took to load for the current recovery, which may span instances.
	localLoad time.Duration
	hasClosed bool
}

// New returns the driver of a node with one disk for each shard. It opens none of them yet.
func New(config Config, host Host, disks []Disk) *Driver {
	d := &Driver{config: config, host: host}
	for _, disk := range disks {
		d.volumes = append(d.volumes, &volume{disk: disk})
	}
	d.history.Store(newHistory())
	return d
}

// Serving returns the instance that takes clients, or nil. Any thread may call it.
func (d *Driver) Serving() *Instance { return d.serving.Load() }

// Close closes the stores, after the last instance.
func (d *Driver) Close() {
	for _, v := range d.volumes {
		v.close()
	}
}
