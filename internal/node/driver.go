package node

// The driver's settings, and the node as its host.

import (
	"math/rand/v2"
	"sync"
	"time"

	"github.com/healkv/heal/internal/clock"
	"github.com/healkv/heal/internal/config"
	"github.com/healkv/heal/internal/membership"
	"github.com/healkv/heal/internal/replica"
	"github.com/healkv/heal/internal/store"
	"github.com/healkv/heal/protocol"
	"github.com/healkv/heal/recovery"
)

const (
	rdmaTimeout     = 2 * time.Millisecond
	tcpTimeout      = 10 * time.Millisecond
	settleInterval  = 25 * time.Millisecond
	idleFlushDelay  = 200 * time.Millisecond
	compareInterval = time.Minute
	// windowBytes keeps all that is in flight, and one repeat of it, within a link's queue.
	windowBytes       = 8 << 20
	chunkBytes        = 128 << 10
	unreachableLeases = 4
)

func (n *Node) newDriver() *replica.Driver {
	cfg, timeout := n.config, tcpTimeout
	if n.network.RDMA != nil {
		timeout = rdmaTimeout
	}
	var disks []replica.Disk
	for _, d := range n.storage.disks {
		disks = append(disks, d)
	}
	return replica.New(replica.Config{
		Config: recovery.Config{
			Config: protocol.Config{
				Node: n.id(), Model: n.model, MinReplicas: cfg.MinReplicas, WindowBytes: windowBytes, Seed: rand.Uint64(),
				Timeout: timeout, FlushInterval: cfg.FlushInterval, SettleInterval: settleInterval,
				RequestTimeout: cfg.RequestTimeout, UnreachableAfter: unreachableLeases * cfg.Lease,
			},
			CompareInterval: compareInterval,
			ChunkBytes:      chunkBytes, Incremental: cfg.Recovery == config.RecoveryIncremental, MissedLimitBytes: cfg.MissedUpdatesLimit / int64(len(disks)),
		},
		Address: n.self.Peer, Nodes: len(cfg.Nodes), Lease: cfg.Lease, HangLimit: cfg.HangLimit(),
		DrainLimit: n.drainLimit(), CMPatience: 2 * lastRedialPause, IdleFlushDelay: idleFlushDelay,
		Dying: n.companion.Dying(), Outlived: n.storage.outlived(),
		FaultPause:   replica.Backoff{First: 100 * time.Millisecond, Last: 5 * time.Second},
		RoomPatience: replica.Backoff{First: 15 * time.Second, Last: 5 * time.Minute},
	}, host{n}, disks)
}

// host is a replica.Host.
type host struct{ node *Node }

func (host) Now() time.Duration { return clock.Now() }

func (h host) Cluster() membership.ClusterID { return h.node.storage.dir.ClusterID() }

func (h host) Stamp(cluster membership.ClusterID) error {
	if err := h.node.storage.stamp(cluster); err != nil {
		return err
	}
	for _, s := range h.node.instance.Load().shards {
		s.rekey(store.HashSeed(cluster))
	}
	return nil
}

func (host) Parallel(count int, job func(int)) {
	var all sync.WaitGroup
	for i := range count {
		all.Go(func() { job(i) })
	}
	all.Wait()
}
