package cm

import (
	"context"
	"crypto/rand"
	"fmt"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/healkv/heal/internal/clock"
	"github.com/healkv/heal/internal/config"
	"github.com/healkv/heal/internal/membership"
	"github.com/healkv/heal/internal/peer"
	"github.com/healkv/heal/internal/transport"
)

const (
	// findGrace is how long nodes get to find a new CM, beyond a few leases.
	findGrace = 2 * time.Second
	// The logs' lengths are stored this often while only they change. etcd keeps every revision unless it is compacted.
	lengthsInterval     = time.Second
	etcdLengthsInterval = 10 * time.Minute
	// waitingLogDelay is how long a wait must last to be logged.
	waitingLogDelay = time.Second
)

// term is the time for which this CM is in charge.
type term struct {
	ctx       context.Context
	end       context.CancelFunc
	mandate   mandate
	shards    *shardChoice
	heartbeat time.Duration
	lease     time.Duration
	// graceEnds is when the nodes have had their time to find this CM.
	graceEnds time.Duration
	log       zerolog.Logger
	// changed has the next decision made without waiting for a tick.
	changed clock.Signal
	// waiting is what the manager last waited for, and logWaitingAt when to log that, or 0. Only run uses them.
	waiting      string
	logWaitingAt time.Duration

	// mutex guards the fields below. It is never held while the state is stored.
	mutex   sync.Mutex
	manager *membership.Manager
	nodes   map[processID]*nodeChannel
	// removals counts those of this term.
	removals map[membership.Cause]int
}

type processID struct {
	node uint8
	boot uint64
}

type nodeChannel struct {
	peer.Channel[membership.Notice, membership.Report]
	told membership.Notice
}

func newTerm(ctx context.Context, cfg *config.Config, mandate mandate, shards int, log zerolog.Logger) (*term, error) {
	rules := membership.Config{
		MinReplicas: cfg.MinReplicas, Heartbeat: cfg.Heartbeat, Lease: cfg.Lease, ColdStartWait: cfg.ColdStartWait,
		LengthsInterval: lengthsInterval, Grace: findGrace + 4*cfg.Lease,
	}
	if cfg.Etcd.Enabled() {
		rules.LengthsInterval = etcdLengthsInterval
	}
	for _, node := range cfg.Nodes {
		rules.Configured.Add(uint8(node.ID))
	}
	_, _ = rand.Read(rules.NewCluster[:]) // never fails
	state := mandate.state()
	choice, err := newShardChoice(rules.Configured, shards, state)
	if err != nil {
		return nil, err
	}
	if state != nil {
		state = withShards(state, 0)
	}
	t := &term{
		mandate: mandate, shards: choice, heartbeat: cfg.Heartbeat, lease: cfg.Lease, graceEnds: clock.Now() + rules.Grace, log: log, changed: clock.NewSignal(),
		manager: membership.NewManager(rules, state, clock.Now()), nodes: map[processID]*nodeChannel{},
		removals: map[membership.Cause]int{},
	}
	t.ctx, t.end = context.WithCancel(ctx)
	log.Info().Uint32("epoch", t.manager.Status().Epoch).Msg("in charge")
	return t, nil
}

func withShards(m *membership.Membership, shards int) *membership.Membership {
	copied := *m
	copied.Shards = shards
	return &copied
}

// managerNow brings the manager's time up to date. It needs the mutex.
func (t *term) managerNow() *membership.Manager {
	t.manager.SetTime(clock.Now())
	return t.manager
}

// run decides until the term ends.
func (t *term) run() error {
	defer t.end()
	ticker := time.NewTicker(t.heartbeat)
	defer ticker.Stop()
	for {
		if proposal := t.decide(); proposal != nil {
			if err := t.enact(proposal); err != nil {
				return err
			}
			continue
		}
		select {
		case <-t.ctx.Done():
			return nil
		case <-t.changed:
		case <-ticker.C:
		}
	}
}

func (t *term) decide() *membership.Proposal {
	// A hold that has lapsed may resume. If it cannot, the keeper ends the term.
	if !t.mandate.holds() {
		return nil
	}
	t.mutex.Lock()
	manager := t.managerNow()
	proposal, waiting := manager.Decide(), manager.Waiting()
	t.tellNodes()
	t.mutex.Unlock()
	t.logWaiting(t.orShards(waiting))
	return proposal
}

func (t *term) logWaiting(waiting string) {
	if waiting != t.waiting {
		t.waiting, t.logWaitingAt = waiting, clock.Now()+waitingLogDelay
	} else if waiting != "" && t.logWaitingAt != 0 && clock.Now() >= t.logWaitingAt {
		t.log.Warn().Msg(waiting)
		t.logWaitingAt = 0
	}
}

// enact stores a membership, while grants go on, and announces it.
func (t *term) enact(proposal *membership.Proposal) error {
	m := proposal.Membership
	if err := t.mandate.save(t.ctx, withShards(proposal.State(), t.shards.get())); err != nil {
		return fmt.Errorf("storing epoch %d: %w", m.Epoch, err)
	}
	t.mutex.Lock()
	t.managerNow().Stored(proposal)
	t.tellNodes()
	for _, removal := range proposal.Removals {
		t.removals[removal.Cause]++
	}
	t.mutex.Unlock()
	if proposal.Reason == "" {
		return nil
	}
	t.log.Info().Uint32("epoch", m.Epoch).Ints("members", m.With(membership.Member).Ints()).
		Ints("shadows", m.With(membership.Shadow).Ints()).Msg(proposal.Reason)
	return nil
}

// tellNodes needs the mutex.
func (t *term) tellNodes() {
	for id, node := range t.nodes {
		if notice := t.manager.Notice(id.node, id.boot); notice != node.told {
			node.told = notice
			if node.Put(notice) != nil {
				_ = node.Close()
			}
		}
	}
}

func (t *term) status() membership.Status {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	status := t.managerNow().Status()
	status.Waiting = t.orShards(status.Waiting)
	return status
}

// orShards corrects what the manager waits for, which has not heard of the nodes that wait for the number of shards.
func (t *term) orShards(waiting string) string {
	if own := t.shards.waiting(); own != "" && t.mandate.state() == nil {
		return own
	}
	return waiting
}

// serveReports and serveHeartbeat return an error only for a connection that never worked.
func (t *term) serveReports(conn *peer.Conn) error {
	link, err := conn.Link()
	if err != nil {
		return err
	}
	defer transport.Hangup(link)
	defer context.AfterFunc(t.ctx, func() { _ = link.Close() })()

	id, node := processID{conn.Remote.ID, conn.Remote.Boot}, &nodeChannel{}
	node.Link = link
	t.mutex.Lock()
	if earlier := t.nodes[id]; earlier != nil {
		_ = earlier.Close()
	}
	t.nodes[id] = node
	t.mutex.Unlock()

	for open := true; open; {
		report, err := node.Get()
		open = err == nil && report.Node == id.node && report.Boot == id.boot && t.vet(&report, conn.Remote.Shards())
		t.mutex.Lock()
		switch manager := t.managerNow(); {
		case t.nodes[id] != node:
			open = false
		case open:
			manager.Report(report)
		default:
			delete(t.nodes, id)
			manager.Disconnected(id.node, id.boot)
		}
		t.mutex.Unlock()
		t.changed.Raise()
	}
	return nil
}

func (t *term) serveHeartbeat(conn *peer.Conn) error {
	probe, err := conn.Probe()
	if err != nil {
		return err
	}
	defer probe.Close()
	defer context.AfterFunc(t.ctx, func() { _ = probe.Close() })()
	var cell transport.Cell
	if err := probe.Read(&cell); err != nil {
		return err
	}
	for first := true; first || probe.Read(&cell) == nil; first = false {
		t.mutex.Lock()
		grant, granted := t.managerNow().Beat(conn.Remote.ID, membership.ReadBeat(&cell))
		t.mutex.Unlock()
		if first {
			t.changed.Raise()
		}
		// Only now, after the stamp was read, does the election say that no successor has begun to count.
		if !granted || !t.mandate.holds() || t.ctx.Err() != nil {
			continue
		}
		cell = grant.Cell()
		if probe.Write(&cell) != nil {
			break
		}
	}
	return nil
}
