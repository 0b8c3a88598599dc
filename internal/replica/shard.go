package replica

// One step of a shard: input, then frames, answers and a flush.

import (
	"time"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/kv/invariant"
	"github.com/healkv/heal/internal/membership"
	"github.com/healkv/heal/protocol"
	"github.com/healkv/heal/recovery"
)

// ShardHost is one shard's links and threads.
type ShardHost interface {
	// Submit, Install and Wake come from outside a step. Each asks for one, now or soon:
	// with the requests for End, with the membership for Shard.Install, or with no input.
	// Wake comes from inside one too, and must not wait.
	Submit(requests []*protocol.Request)
	Install(m *membership.Membership)
	Wake()

	// WakeAt asks for a step by the deadline.
	WakeAt(deadline time.Duration)
	// Send may lose frames, since the cores repeat them. Their bytes hold only during the call.
	Send(frames []protocol.Frame, bulk bool)
	// Answer passes each request on to its Owner.
	Answer(done []*protocol.Request)
	// Flush makes durable, beside the steps, what has been written out, and gives its result to Flushed.
	Flush()
}

// Shard runs the cores of one shard for one instance.
type Shard struct {
	instance *Instance
	config   *Config
	index    int
	host     ShardHost
	volume   *volume
	leased   func() bool
	// store is set by Start. It stays nil if the volume is damaged.
	store Store
	// loaded and logged are what the log held at Start.
	loaded membership.LogState
	logged *membership.Membership
	// heldRecords is set if it had any.
	heldRecords bool

	// core is nil before Start, and after a fault or Stop.
	core            *recovery.Replica
	stopped, failed bool
	// doubtful is set until a store that may lack any key has been repaired, durably.
	doubtful bool
	// self is the node's place in the last membership that was installed.
	self membership.Participant
	now  time.Duration
	// open counts the requests that the core holds.
	open int
	flusher
	admission

	// Scratch space, so that a step allocates nothing.
	keys    [][]byte
	refused []*protocol.Request
}

func newShard(in *Instance, index int, host ShardHost) *Shard {
	return &Shard{
		instance: in, config: &in.driver.config, index: index, host: host, volume: in.driver.volumes[index],
		leased: in.Leased, flusher: flusher{idleFlushDue: protocol.Never},
	}
}

// Start takes over the store that Load has opened. An error ends the process.
func (s *Shard) Start() error {
	store := s.volume.store
	if store == nil || s.stopped {
		s.loaded.Gap = true
		return nil
	}
	// An earlier instance may have left the tail unflushed. A failure latches, and the first step meets it.
	s.flushed, _ = store.Flush()
	config := s.config.Config
	config.Boot, config.Shard, config.Doubtful = s.instance.boot, s.index, s.volume.doubtful()
	core, err := recovery.NewReplica(config, store, s.flushed)
	if err != nil {
		return err
	}
	s.store, s.core, s.doubtful = store, core, config.Doubtful
	s.loaded, s.logged = core.LogState()
	s.heldRecords = store.Len() > 0
	return nil
}

// Store is nil before Start, and if the shard's data is damaged.
func (s *Shard) Store() Store { return s.store }

// Begin starts a step.
func (s *Shard) Begin(now time.Duration) {
	s.now = now
	if s.core != nil {
		s.core.SetTime(now)
	}
}

// Receive applies a peer's frame. It fails only if that is malformed.
func (s *Shard) Receive(frame []byte, bulk bool) error {
	switch {
	case s.core == nil:
		return nil
	case bulk:
		return s.core.ReceiveBulk(frame)
	}
	return s.core.Receive(frame)
}

// Reconnected says that a link to the node is new, and may have lost frames.
func (s *Shard) Reconnected(node uint8) {
	if s.core != nil {
		s.core.Reconnected(node)
	}
}

// Install moves to the epoch that ShardHost.Install was given.
func (s *Shard) Install(m *membership.Membership) {
	s.self = *m.Find(s.config.Node)
	if s.core != nil {
		s.volume.onlyMember = m.With(membership.Member) == membership.SetOf(s.config.Node)
		s.store.SetOnlyCopy(s.volume.onlyMember)
		s.core.Install(m)
	}
}

// Audit is the input that has a member compare its log with its peers'. It returns
// what Summary.Repairs.Comparisons will be once that has ended.
func (s *Shard) Audit() uint64 {
	if s.core == nil {
		return 0
	}
	return s.core.Audit()
}

// Lost reports whether no member has a good copy of the damaged record with this hash.
func (s *Shard) Lost(hash uint64) bool { return s.core != nil && s.core.Lost(hash) }

// End takes on the requests that have queued up, and carries out the step's effects.
func (s *Shard) End(requests []*protocol.Request) {
	s.submit(requests)
	// INVs usually overlap the flush. In a crowd it pays more to send them with the ACKs that wait for it.
	if s.core != nil && s.config.Model == protocol.Synch && s.open > 1 && s.store.End() > s.flushed {
		s.flushInline()
	}
	for again := s.core != nil; again; {
		again = s.drain()
	}
}

func (s *Shard) submit(requests []*protocol.Request) {
	if len(requests) > 1 && s.core != nil {
		for _, request := range requests {
			s.keys = append(s.keys, request.Op.Key)
		}
		s.store.Prefetch(s.keys)
		clear(s.keys)
		s.keys = s.keys[:0]
	}
	for _, request := range requests {
		if status := s.admit(request); status != kv.OK {
			request.Op.Status, s.refused = status, append(s.refused, request)
			continue
		}
		s.open++
		s.core.Submit(request)
	}
	if len(s.refused) > 0 {
		s.host.Answer(s.refused)
		clear(s.refused)
		s.refused = s.refused[:0]
	}
}

// drain sends first and flushes after, and reports whether that flush has made more effects.
func (s *Shard) drain() bool {
	effects := s.core.Drain(s.leased)
	s.store.WriteOut()
	if s.store.Err() != nil {
		s.failed = true
		s.answer(effects.Done)
		s.halt()
		return false
	}
	if len(effects.Frames) > 0 {
		s.host.Send(effects.Frames, false)
	}
	if len(effects.Bulk) > 0 {
		s.host.Send(effects.Bulk, true)
	}
	s.answer(effects.Done)
	return s.plan(effects)
}

func (s *Shard) answer(done []*protocol.Request) {
	s.release(done)
	if len(done) == 0 {
		return
	}
	s.open -= len(done)
	if s.open < 0 {
		invariant.Failf("shard %d answers %d more requests than it was given", s.index, -s.open)
	}
	// What the core concluded from a store that ignores changes means nothing.
	if s.store.Err() != nil {
		for _, request := range done {
			request.Op.Status = kv.Indeterminate
			if request.Op.IsRead() && !request.Persist {
				request.Op.Status = kv.Loading
			}
		}
	}
	s.host.Answer(done)
}

// Stop is the input that ends every request, now and later. The store is then the driver's again.
func (s *Shard) Stop() {
	s.stopped = true
	if s.core != nil {
		s.halt()
	}
}

func (s *Shard) halt() {
	s.core.Stop()
	s.answer(s.core.Drain(s.leased).Done)
	s.core = nil
	if s.open != 0 {
		invariant.Failf("shard %d has stopped, and leaves %d requests without an answer", s.index, s.open)
	}
}
