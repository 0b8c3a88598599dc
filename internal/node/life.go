package node

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/healkv/heal/internal/clock"
	"github.com/healkv/heal/internal/control"
	"github.com/healkv/heal/internal/membership"
	"github.com/healkv/heal/internal/peer"
	"github.com/healkv/heal/internal/transport"
	"github.com/healkv/heal/internal/view"
)

// life is one attempt at taking part, from asking to join until being removed. It has
// its own Boot, links and cores, so nothing of an earlier life can count in it.
type life struct {
	node   *Node
	hello  peer.Hello
	shards []*shard
	mesh   *mesh

	ctx   context.Context
	end   context.CancelFunc
	tasks sync.WaitGroup
	// changed has the main loop look at the shards, the links and the CM's notice again.
	changed control.Signal

	// leaseEnd is the agent's, for readers.
	leaseEnd atomic.Int64
	// incarnation is set before the life first serves, and then never changes.
	incarnation uint32

	// Only the main loop uses these.
	earlier    *view.Membership
	admittedAt time.Duration
	admittedAs view.Role
	founding   bool

	mutex sync.Mutex
	agent *membership.Agent
	cms   []*cmSession
	// notice is the CM's latest word, and waiting the node's own reason for not joining.
	notice  membership.Notice
	waiting string
	// damaged is set if a shard has no store to offer.
	damaged bool
	hung    bool
	// pulsedAt is the last heartbeat, and wokeAt the last that came after a long gap.
	pulsedAt, wokeAt time.Duration

	stampCell, grantCell transport.Cell
}

func newLife(n *Node, earlier *view.Membership) *life {
	boot := rand.Uint64()
	l := &life{
		node: n, earlier: earlier, changed: control.NewSignal(), hello: control.Hello(n.config, peer.RoleNode, n.self.ID, boot),
		agent: membership.NewAgent(n.id(), boot, n.self.Peer, n.clusterID(), n.config.Lease),
	}
	l.ctx, l.end = context.WithCancel(context.Background())
	l.mesh = newMesh(l)
	for i, v := range n.storage.volumes {
		l.shards = append(l.shards, newShard(l, i, v))
	}
	return l
}

// run returns when the node has been removed, has left because stop ended, or is refused for good.
func (l *life) run(stop context.Context, pause time.Duration) error {
	defer l.finish()
	for _, cm := range l.node.config.CMs {
		l.tasks.Go(func() { l.attend(cm) })
	}
	l.tasks.Go(l.beat)
	// Links are made while the stores load.
	loaded := make(chan error, 1)
	l.tasks.Go(func() { loaded <- l.load(pause) })

	var giveUp <-chan time.Time
	for stopped := stop.Done(); ; {
		select {
		case err := <-loaded:
			if err != nil {
				return err
			}
		case <-stopped:
			stopped = nil
			l.leave()
		case <-giveUp:
			return nil
		case <-l.changed:
		}
		if err := l.follow(); err != nil {
			return err
		}
		report, removed := l.report()
		switch {
		case removed || report.Leaving && (report.Incarnation == 0 || !l.hasCM()):
			return nil
		case report.Leaving && giveUp == nil:
			// No CM answers, or every member is leaving and the CM keeps them all for the restart.
			giveUp = time.After(2 * l.node.config.Lease)
		}
	}
}

func (l *life) load(pause time.Duration) error {
	began := clock.Now()
	if pause > 0 {
		l.setWaiting("waiting a moment after a fault of the storage")
		if !control.Sleep(l.ctx, pause) {
			return nil
		}
	}
	if err := l.node.storage.open(l.ctx, l.setWaiting); err != nil || l.ctx.Err() != nil {
		return err
	}
	l.setWaiting("")
	standings, known := make([]view.Standing, len(l.shards)), []*view.Membership{l.earlier}
	for i, s := range l.shards {
		standing, last, err := s.start()
		if err != nil {
			return err
		}
		standing.Gap = standing.Gap || s.volume.salvaged
		standings[i], known = standing, append(known, last)
	}
	l.node.history.loaded(began)
	damaged := slices.ContainsFunc(l.shards, func(s *shard) bool { return s.volume.damage != nil })
	l.mutex.Lock()
	l.damaged = damaged
	l.agent.Loaded(standings, known...)
	l.mutex.Unlock()
	return nil
}

func (l *life) setWaiting(reason string) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	if reason != l.waiting && reason != "" {
		l.node.log.Warn().Msg(reason)
	}
	l.waiting = reason
}

// follow acts on the CM's latest notice.
func (l *life) follow() error {
	l.mutex.Lock()
	notice := l.notice
	news := l.agent.Announce(notice.Membership)
	self, removed, report := l.agent.Self(), l.agent.Removed(), l.agent.Report()
	l.publishLease()
	l.mutex.Unlock()
	switch {
	case notice.Refusal != "" && self == nil:
		return errors.New(notice.Refusal)
	case !news:
		return nil
	case removed && !report.Leaving:
		l.node.history.removed()
		l.node.log.Warn().Uint32("epoch", notice.Membership.Epoch).Msg("removed from the cluster; joining again")
		fallthrough
	case removed:
		return nil
	}
	m := notice.Membership
	l.mesh.follow(m, self)
	if self == nil {
		return nil
	}
	if err := l.admitted(m, self, report); err != nil {
		return err
	}
	if l.discardSalvaged() {
		return nil
	}
	for _, s := range l.shards {
		s.install(m)
	}
	if self.Role == view.Member && l.incarnation == 0 && !report.Leaving {
		l.incarnation = self.Incarnation
		recovery := l.node.history.promoted(l)
		l.node.serving.Store(l)
		l.node.log.Info().Uint32("epoch", m.Epoch).Str("recovery", recovery.Kind).Int64("keys", recovery.Keys).
			Int64("bytes", recovery.Bytes).Stringer("took", recovery.Total).Stringer("local_load", recovery.LocalLoad).Msg("online")
	}
	return nil
}

// admitted does what is due once, when the node first finds itself in a membership.
func (l *life) admitted(m *view.Membership, self *view.Participant, report membership.Report) error {
	if l.admittedAs != 0 {
		return nil
	}
	l.admittedAt, l.admittedAs, l.founding = clock.Now(), self.Role, self.Role == view.Restarting
	for i, s := range l.shards {
		l.founding = l.founding && report.Standings[i].Lineage == 0
		if self.Role == view.Shadow {
			continue
		}
		// Only an operator's force restarts the cluster from a store that is damaged or salvaged.
		if damage := s.volume.damage; damage != nil {
			return fmt.Errorf("%w; no peer has a copy, so run `heal salvage` to keep what is readable", damage)
		}
		if err := s.volume.dropSalvageNote(); err != nil {
			return err
		}
	}
	return l.node.storage.stamp(m.Cluster)
}

// discardSalvaged has a shadow with salvaged stores leave and empty them, since members have the data.
func (l *life) discardSalvaged() (leaves bool) {
	for _, s := range l.shards {
		if s.volume.salvaged {
			s.volume.wipe, leaves = true, true
		}
	}
	if leaves {
		l.leave()
	}
	return leaves
}

// report tells the CMs whatever has changed.
func (l *life) report() (report membership.Report, removed bool) {
	statuses, faulty := make([]view.ShardStatus, len(l.shards)), false
	for i, s := range l.shards {
		summary := s.summarize()
		statuses[i], faulty = summary.status, faulty || summary.faulty
	}
	if faulty {
		l.leave()
	}
	reaches := l.mesh.reaches()
	l.mutex.Lock()
	defer l.mutex.Unlock()
	l.agent.Shards(statuses)
	l.agent.Reaches(reaches)
	report = l.agent.Report()
	for _, cm := range l.cms {
		cm.tell(report)
	}
	return report, l.agent.Removed()
}

// leave stops serving and hands in the lease.
func (l *life) leave() {
	l.node.serving.Store(nil)
	l.mutex.Lock()
	defer l.mutex.Unlock()
	l.agent.Leave()
	l.publishLease()
}

func (l *life) publishLease() { l.leaseEnd.Store(int64(l.agent.LeaseEnd())) }

// leased reports whether what was read before the call was fresh.
func (l *life) leased() bool { return int64(clock.Now()) < l.leaseEnd.Load() }

func (l *life) known() *view.Membership {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	if known := l.agent.Report().Known; known != nil {
		return known
	}
	return l.earlier
}

// finish ends every request and goroutine, and gives the stores back to the node.
func (l *life) finish() {
	l.leave()
	l.end()
	l.mesh.close()
	for _, s := range l.shards {
		s.stop()
	}
	l.tasks.Wait()
	for i, s := range l.shards {
		s.volume.wipe = s.volume.wipe || l.agent.Wipes(i)
	}
	l.node.history.ended(l)
}
