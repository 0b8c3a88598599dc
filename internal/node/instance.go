package node

// The main loop.

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/healkv/heal/internal/clock"
	"github.com/healkv/heal/internal/peer"
	"github.com/healkv/heal/internal/replica"
	"github.com/healkv/heal/internal/store"
	"github.com/healkv/heal/internal/transport"
	"github.com/healkv/heal/protocol"
)

// instance is the goroutines and links of one replica.Instance.
type instance struct {
	node   *Node
	hello  peer.Hello
	shards []*shard
	mesh   *mesh

	ctx   context.Context
	end   context.CancelFunc
	tasks sync.WaitGroup
	// changed has the main loop look at the shards, the links and the CM's notice again.
	changed clock.Signal

	mutex  sync.Mutex
	driver *replica.Instance
	cms    []*cmSession
	// waiting is the node's own reason for not joining.
	waiting string
	// cmFailure is why the last call on a CM failed.
	cmFailure            error
	stampCell, grantCell transport.Cell
	summaries            []replica.Summary
}

func newInstance(n *Node) *instance {
	in := &instance{node: n, changed: clock.NewSignal(), hello: peer.NewHello(n.config, peer.RoleNode, n.self.ID, rand.Uint64()).WithShards(len(n.storage.disks))}
	in.ctx, in.end = context.WithCancel(context.Background())
	in.mesh = newMesh(in)
	n.companion.Follow(in.hello.Boot)
	var hosts []replica.ShardHost
	for i, d := range n.storage.disks {
		s := newShard(in, i, d)
		in.shards, hosts = append(in.shards, s), append(hosts, s)
	}
	in.driver = n.driver.NewInstance(in.hello.Boot, hosts)
	for i, s := range in.shards {
		s.driver = in.driver.Shard(i)
	}
	return in
}

// takePart runs one instance after another, until ctx ends or the node is refused.
func (n *Node) takePart(ctx context.Context) error {
	if n.instance.Load() == nil {
		count, err := n.learnShards(ctx)
		if err != nil || count == 0 {
			return err
		}
		n.openShards(count)
	}
	for {
		in := n.instance.Load()
		err := in.run(ctx)
		in.close()
		if err != nil || ctx.Err() != nil {
			return n.explainShards(err)
		}
		n.instance.Store(newInstance(n))
	}
}

// run returns when the node has been removed, has left because stop ended, or is refused for good.
func (in *instance) run(stop context.Context) error {
	for _, cm := range in.node.config.CMs {
		in.tasks.Go(func() { in.attend(cm) })
	}
	in.tasks.Go(in.beat)
	in.tasks.Go(in.logWaiting)
	loaded := make(chan error, 1)
	in.tasks.Go(func() { loaded <- in.load() })

	var drained <-chan struct{}
	var over <-chan time.Time
	for stopped := stop.Done(); ; {
		select {
		case err := <-loaded:
			if err != nil {
				return err
			}
		case <-stopped:
			stopped, drained = nil, in.beginStop()
		case <-drained:
			drained = nil
			in.leave()
		case <-over:
		case <-in.changed:
		}
		if err := in.follow(); err != nil {
			return err
		}
		if endAt := in.report(); endAt <= clock.Now() {
			return nil
		} else if endAt != protocol.Never {
			over = time.After(endAt - clock.Now())
		}
	}
}

func (in *instance) load() error {
	in.node.storage.noteHolder(in.hello.Boot)
	for {
		wait, err := in.driver.Load()
		switch {
		case errors.Is(err, store.ErrDirGone):
			return fmt.Errorf("%w: put it back, or start the node again to take the data from its peers; "+
				"if no peer has the data, restore a backup", err)
		case err != nil:
			return err
		case wait.For == 0:
			return in.startShards()
		case wait.Unkept != nil:
			in.setWaiting(waitingToKeep(wait.Unkept))
		case wait.NoRoom != nil:
			in.setWaiting(waitingForRoom(wait.NoRoom))
		default:
			in.setWaiting("waiting a moment after a fault of the storage")
		}
		if clock.Sleep(in.ctx, wait.For) != nil {
			return nil
		}
	}
}

func (in *instance) startShards() error {
	in.setWaiting("")
	for _, s := range in.shards {
		if err := s.start(); err != nil {
			return err
		}
	}
	in.mutex.Lock()
	defer in.mutex.Unlock()
	in.driver.Loaded()
	return nil
}

func (in *instance) setWaiting(reason string) {
	in.mutex.Lock()
	defer in.mutex.Unlock()
	if reason != in.waiting && reason != "" {
		in.node.log.Warn().Msg(reason)
	}
	in.waiting = reason
}

// follow acts on the CM's latest notice.
func (in *instance) follow() error {
	in.mutex.Lock()
	change, err := in.driver.Follow()
	in.mutex.Unlock()
	switch {
	case change == nil:
		return err
	case change.Evicted:
		in.node.log.Warn().Uint32("epoch", change.Membership.Epoch).Msg("removed from the cluster; joining again")
	case !change.Removed:
		in.mesh.follow(change.Membership, change.Self)
	}
	return in.driver.Enter(change)
}

// report tells the CMs whatever has changed, and returns when the instance is over.
func (in *instance) report() time.Duration {
	reaches := in.mesh.reaches()
	in.mutex.Lock()
	progress := in.driver.Report(in.summarize(), reaches, len(in.cms) > 0)
	for _, cm := range in.cms {
		cm.tell(progress.Report)
	}
	in.mutex.Unlock()
	if progress.Online {
		r := in.node.driver.History().LastRecovery
		in.node.log.Info().Uint32("epoch", progress.Report.Known.Epoch).Str("recovery", r.Kind).Int64("keys", r.Keys).
			Int64("bytes", r.Bytes).Stringer("took", r.Total).Stringer("local_load", r.LocalLoad).Msg("online")
	}
	return progress.EndAt
}

// summarize needs the mutex, and its result holds as long as that is held.
func (in *instance) summarize() []replica.Summary {
	in.summaries = in.summaries[:0]
	for _, s := range in.shards {
		in.summaries = append(in.summaries, s.summarize())
	}
	return in.summaries
}

func (in *instance) serving() bool { return in.node.driver.Serving() == in.driver }

// beginStop returns a channel that is closed once the commands in flight need the cluster no more.
func (in *instance) beginStop() <-chan struct{} {
	in.mutex.Lock()
	in.driver.Stop()
	in.mutex.Unlock()
	drained := make(chan struct{})
	go func() {
		defer close(drained)
		if in.serving() {
			in.node.drainClients()
		}
	}()
	return drained
}

func (in *instance) leave() {
	in.mutex.Lock()
	defer in.mutex.Unlock()
	in.driver.Leave()
}

// close ends every request and goroutine.
func (in *instance) close() {
	in.leave()
	in.end()
	in.mesh.close()
	for _, s := range in.shards {
		s.step(s.driver.Stop)
	}
	in.tasks.Wait()
	in.mutex.Lock()
	in.driver.Close()
	in.mutex.Unlock()
	in.node.counters.ended(in)
}
