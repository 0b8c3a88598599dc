package system

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/healkv/heal/bench/internal/load"
	"github.com/healkv/heal/internal/clock"
	"github.com/healkv/heal/internal/config"
	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/verify/cluster"
)

// Settings describes a heal cluster on this machine.
type Settings struct {
	// Options' Dir is the parent of a directory that is made for the cluster; default /var/tmp.
	cluster.Options
	// Impatient makes etcd's clients give up on an operation early, to time a failover.
	Impatient bool
	// Profiles gives each node an HTTP port on loopback that serves pprof.
	Profiles bool
	// Cores, unless 0, confines each node that has its clients inside it to so many.
	Cores int
}

// NodeCount is Nodes, or its default.
func (s Settings) NodeCount() int { return cmp.Or(s.Nodes, 3) }

// With returns the settings with one more change to the configuration.
func (s Settings) With(change func(*config.Config)) Settings {
	s.Configure = cluster.Chain(s.Configure, change)
	return s
}

// Config returns the settings as a configuration without processes.
func (s Settings) Config() *config.Config {
	c := config.Default()
	c.Transport = config.TransportTCP
	cluster.Chain(s.Configure)(c)
	return c
}

// Local is heal as a System. Replica i is node i+1.
type Local struct {
	*cluster.Cluster
	// Keep leaves the directory in place at Close.
	Keep bool
}

// NewHeal configures a cluster and starts nothing.
func NewHeal(s Settings) (*Local, error) {
	dir, err := scratch(s.Dir, "cluster")
	if err != nil {
		return nil, err
	}
	s.Dir = dir
	c, err := cluster.New(s.Options)
	if err != nil {
		return nil, errors.Join(err, os.RemoveAll(dir))
	}
	h := &Local{Cluster: c}
	if s.Profiles {
		if err := h.serveProfiles(); err != nil {
			h.Close()
			return nil, err
		}
	}
	return h, nil
}

func (h *Local) serveProfiles() error {
	h.Config.Pprof = true
	for _, m := range h.Nodes() {
		address, err := h.FreeAddress()
		if err != nil {
			return err
		}
		h.NodeConfig(m.ID).HTTP = address
	}
	return h.Save()
}

// StartHeal starts a cluster and waits until all its nodes are online.
func StartHeal(ctx context.Context, s Settings) (*Local, error) {
	h, err := NewHeal(s)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, h.Patience())
	defer cancel()
	if err := h.Start(ctx); err != nil {
		h.Close()
		return nil, err
	}
	return h, nil
}

// Patience is far more than a small cluster needs to settle after any fault.
func (h *Local) Patience() time.Duration {
	return time.Minute + 30*h.Config.Lease + h.Config.ColdStartWait
}

// Dialers connects to the given nodes, whether they run or not.
func (h *Local) Dialers(nodes ...*cluster.Member) load.Target {
	var addresses []string
	for _, m := range nodes {
		addresses = append(addresses, h.Addr(m.ID))
	}
	return load.RESP{Timeout: 2*h.Config.RequestTimeout + 2*h.Config.Lease}.Target(addresses...)
}

// Target is the nodes that run.
func (h *Local) Target() load.Target { return h.Dialers(h.Running()...) }

// Replica connects to one node.
func (h *Local) Replica(i int) load.Dialer { return h.Dialers(h.Node(i + 1))[0] }

// Leader is -1: heal has none.
func (*Local) Leader(context.Context) (int, error) { return -1, nil }

// Kill ends a node with SIGKILL.
func (h *Local) Kill(i int) { h.Node(i + 1).Kill() }

// Restart starts a node again.
func (h *Local) Restart(i int) (time.Time, error) {
	if err := h.Node(i + 1).Start(); err != nil {
		return time.Time{}, err
	}
	return h.Node(i + 1).Process().Started, nil
}

// Received is the node's own count, which covers RDMA too.
func (h *Local) Received(ctx context.Context, i int) (int64, error) {
	info, err := h.Info(ctx, i+1)
	return int64(info.Counters.BytesReceived), err
}

// ProcessorTime adds up that of the nodes that run.
func (h *Local) ProcessorTime() (total time.Duration, err error) {
	for _, m := range h.Running() {
		spent, err := CPUTime(m.Process().PID())
		if err != nil {
			return 0, err
		}
		total += spent
	}
	return total, nil
}

// Settle waits until the members are exactly the nodes that run.
func (h *Local) Settle(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, max(patience, h.Patience()))
	defer cancel()
	return h.WaitOnline(ctx)
}

// Recover restarts a node, and returns its INFO once it is online again, and how long that took.
// It pauses between its questions, which take the CPU from the recovery.
func (h *Local) Recover(ctx context.Context, i int, pause time.Duration) (info kv.Info, took time.Duration, err error) {
	started, err := h.Restart(i)
	if err != nil {
		return info, 0, err
	}
	err = poll(ctx, func(ctx context.Context) error {
		if err := clock.Sleep(ctx, pause); err != nil {
			return err
		}
		if crashed := h.Crashed(); crashed != nil {
			return fmt.Errorf("%w: %w", errEnded, crashed)
		}
		info, err = h.Info(ctx, i+1)
		if err == nil && (info.State != kv.Online || cmp.Or(info.LastRecovery.Kind, "none") == "none") {
			return fmt.Errorf("node %d is %s, and has not recovered (%s)", i+1, info.State, info.Waiting)
		}
		return err
	})
	return info, time.Since(started), err
}

// NeedSpace fails unless the settings' directory has room for that many bytes.
func (s Settings) NeedSpace(bytes int64) error {
	dir, err := scratch(s.Dir, "probe")
	if err != nil {
		return err
	}
	defer os.Remove(dir)
	var disk unix.Statfs_t
	if err := unix.Statfs(dir, &disk); err != nil {
		return err
	}
	if free := int64(disk.Bavail) * disk.Bsize; free < bytes {
		return fmt.Errorf("this needs about %d MB in %s, which has %d MB free; name another place with --dir, or use --quick",
			bytes/1e6, filepath.Dir(dir), free/1e6)
	}
	return nil
}

// Describe names a cluster's size, model, transport and medium: those in use, where the configuration may say auto.
func Describe(info kv.Info) string {
	return fmt.Sprintf("%d nodes, %s, %s, %s", len(info.Members), info.Persistency, info.Transport, info.Medium)
}

// Close kills the processes and removes their data.
func (h *Local) Close() {
	h.Cluster.Close()
	if !h.Keep {
		_ = os.RemoveAll(h.Dir()) // it is scratch space
	}
}
