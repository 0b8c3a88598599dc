package node

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/healkv/heal/internal/clock"
	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/peer"
	"github.com/healkv/heal/internal/store"
	"github.com/healkv/heal/internal/transport"
	"github.com/healkv/heal/internal/view"
	"github.com/healkv/heal/protocol"
	"github.com/healkv/heal/recovery"
)

const (
	rdmaTimeout    = 2 * time.Millisecond
	tcpTimeout     = 10 * time.Millisecond
	settleInterval = 25 * time.Millisecond
	// windowBytes keeps all that is in flight, and one repeat of it, within a link's queue.
	windowBytes       = 8 << 20
	chunkBytes        = 128 << 10
	unreachableLeases = 4
)

// shard runs one Replica. It has no goroutine between the input and the core:
// whoever brings input takes the lock and runs the step, for all that has queued up.
type shard struct {
	life   *life
	index  int
	volume *volume
	leased func() bool
	// store is set before the life serves. It is nil while the volume is damaged.
	store *store.Store

	inboxMutex sync.Mutex
	inbox      []*protocol.Request
	// claimed is set while some client is on its way to run a step for the inbox.
	claimed bool

	// stepSince and flushSince are 0 unless a step or a flush is under way.
	stepSince, flushSince atomic.Int64

	mutex sync.Mutex
	// replica is nil before the store is loaded, and after a fault or the end of the life.
	replica *recovery.Replica
	stopped bool
	now     time.Duration
	remotes []*remote
	taken   []*protocol.Request
	batch   [][]byte
	upkeep

	summaryMutex sync.Mutex
	summary      summary
}

// summary is what others may know of a shard without waiting for a step that hangs.
type summary struct {
	status      view.ShardStatus
	faulty      bool
	unreachable view.Set
	counters    protocol.Counters
	flushes     uint64
	missed      []kv.Missed
	store       *store.Store
}

func newShard(l *life, index int, v *volume) *shard {
	return &shard{life: l, index: index, volume: v, leased: l.leased, upkeep: newUpkeep()}
}

// start takes over the loaded store.
func (s *shard) start() (view.Standing, *view.Membership, error) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if s.volume.store == nil || s.stopped {
		return view.Standing{Gap: true}, nil, nil
	}
	// An earlier life may have left the tail unflushed. A failure latches, and the first step meets it.
	s.flushed, _ = s.volume.store.Flush()
	replica, err := recovery.NewReplica(s.replicaConfig(), s.volume.store, s.flushed)
	if err != nil {
		return view.Standing{}, nil, fmt.Errorf("%s: %w", s.volume.options.Dir, err)
	}
	s.store, s.replica = s.volume.store, replica
	s.publish()
	s.life.tasks.Go(s.keepUp)
	s.life.tasks.Go(s.flushInBackground)
	standing, last := replica.Standing()
	return standing, last, nil
}

func (s *shard) replicaConfig() recovery.Config {
	n := s.life.node
	timeout := tcpTimeout
	if n.network.RDMA != nil {
		timeout = rdmaTimeout
	}
	return recovery.Config{
		Config: protocol.Config{
			Node: n.id(), Model: n.model, MinReplicas: n.config.MinReplicas, WindowBytes: windowBytes, Seed: rand.Uint64(),
			Timeout: timeout, FlushInterval: n.config.FlushInterval, SettleInterval: settleInterval,
			RequestTimeout: n.config.RequestTimeout, UnreachableAfter: unreachableLeases * n.config.Lease,
		},
		Boot: s.life.hello.Boot, Shard: s.index, ChunkBytes: chunkBytes,
		Incremental: n.incremental(), MissedLimitBytes: n.config.MissedUpdatesLimit / int64(n.config.Shards),
	}
}

// submit hands requests to the core. Each is finished through its Owner.
func (s *shard) submit(requests []*protocol.Request) {
	s.inboxMutex.Lock()
	s.inbox = append(s.inbox, requests...)
	first := !s.claimed
	s.claimed = true
	s.inboxMutex.Unlock()
	if first {
		// Clients that are runnable now get to add theirs, and share the step's system calls.
		runtime.Gosched()
		s.begin()
		s.end()
	}
}

func (s *shard) receive(frames [][]byte, purpose peer.Purpose) (err error) {
	defer s.end()
	if !s.begin() {
		return nil
	}
	for i := 0; i < len(frames) && err == nil; i++ {
		if purpose == peer.Bulk {
			err = s.replica.ReceiveBulk(frames[i])
		} else {
			err = s.replica.Receive(frames[i])
		}
	}
	if err != nil {
		s.volume.log.Error().Err(err).Msg("a peer sent a bad frame; dropping the link")
	}
	return err
}

func (s *shard) reconnected(node uint8) {
	defer s.end()
	if s.begin() {
		s.replica.Reconnected(node)
	}
}

func (s *shard) install(m *view.Membership) {
	remotes := s.life.mesh.participants()
	defer s.end()
	if s.begin() {
		s.remotes = remotes
		s.replica.Install(m)
	} else if s.volume.damage != nil {
		// Being admitted as a shadow shows that members have the data.
		s.summaryMutex.Lock()
		s.summary.status = view.ShardStatus{Incarnation: m.Find(s.life.node.id()).Incarnation, NeedsWipe: true}
		s.summaryMutex.Unlock()
	}
}

// stop ends every request. The store is then the volume's again.
func (s *shard) stop() {
	if s.begin() {
		s.halt()
	}
	s.stopped = true
	s.end()
}

func (s *shard) halt() {
	s.replica.Stop()
	s.finish(s.replica.Drain(s.leased).Done)
	s.replica = nil
}

// begin starts a step, and reports whether there is a replica to give input to. end must follow.
func (s *shard) begin() bool {
	s.mutex.Lock()
	if s.replica == nil {
		return false
	}
	s.now = clock.Now()
	s.stepSince.Store(int64(s.now))
	s.replica.SetTime(s.now)
	return true
}

// end takes in the waiting requests, and carries out the step's effects.
func (s *shard) end() {
	s.inboxMutex.Lock()
	s.taken, s.inbox, s.claimed = s.inbox, s.taken[:0], false
	s.inboxMutex.Unlock()
	if len(s.taken) > 1 && s.replica != nil {
		s.prefetch()
	}
	for _, request := range s.taken {
		if s.replica != nil {
			s.replica.Submit(request)
		} else {
			request.Op.Status = kv.Loading
			request.Owner.Finished(request)
		}
	}
	clear(s.taken)
	for again := s.replica != nil; again; {
		again = s.drain()
	}
	s.stepSince.Store(0)
	s.mutex.Unlock()
}

func (s *shard) prefetch() {
	s.batch = s.batch[:0]
	for _, request := range s.taken {
		s.batch = append(s.batch, request.Op.Key)
	}
	s.store.Prefetch(s.batch)
	clear(s.batch)
}

// drain sends first and flushes after, and reports whether that flush has made more effects.
func (s *shard) drain() bool {
	effects := s.replica.Drain(s.leased)
	if err := s.store.Err(); err != nil {
		s.volume.log.Error().Err(err).Msg("the storage failed; leaving the cluster")
		s.finish(effects.Done)
		s.halt()
		s.publish()
		return false
	}
	s.send(effects.Frames, peer.Messages)
	s.send(effects.Bulk, peer.Bulk)
	s.finish(effects.Done)
	if s.plan(effects) {
		return true
	}
	s.publish()
	return false
}

func (s *shard) finish(done []*protocol.Request) {
	faulty := len(done) > 0 && s.store.Err() != nil
	for _, request := range done {
		// What the core concluded from a store that ignores changes means nothing.
		if op := request.Op; faulty && op.IsRead() && !request.Persist {
			op.Status = kv.Loading
		} else if faulty {
			op.Status = kv.Indeterminate
		}
		request.Owner.Finished(request)
	}
}

// send passes each node its frames in one call. The cores repeat whatever is dropped here.
func (s *shard) send(frames []protocol.Frame, purpose peer.Purpose) {
	if len(frames) == 0 {
		return
	}
	for _, r := range s.remotes {
		s.batch = s.batch[:0]
		for _, frame := range frames {
			if frame.To == r.node {
				s.batch = append(s.batch, frame.Bytes)
			}
		}
		if link := r.lane(s.index, purpose).link.Load(); link != nil && len(s.batch) > 0 {
			if err := link.Send(s.batch...); err != nil && !errors.Is(err, transport.ErrFull) {
				_ = link.Close()
			}
		}
	}
}

func (s *shard) publish() {
	s.summaryMutex.Lock()
	defer s.summaryMutex.Unlock()
	last := &s.summary
	last.flushes, last.store = s.flushes, s.store
	if s.replica == nil {
		last.faulty = true
		s.life.changed.Raise()
		return
	}
	status := s.replica.Status()
	if was := last.status; status.Ready != was.Ready || status.Flushed != was.Flushed ||
		status.NeedsWipe != was.NeedsWipe || status.Incarnation != was.Incarnation {
		s.life.changed.Raise()
	}
	last.status, last.unreachable, last.counters = status, s.replica.Unreachable(), s.replica.Counters()
	last.missed = s.replica.Missed(last.missed[:0])
}

// summarize leaves out missed, which only Info needs.
func (s *shard) summarize() summary {
	s.summaryMutex.Lock()
	defer s.summaryMutex.Unlock()
	copied := s.summary
	copied.missed = nil
	return copied
}

// busyFor returns how long the current step or flush has been running.
func (s *shard) busyFor(now time.Duration) time.Duration {
	var longest time.Duration
	for _, since := range [...]int64{s.stepSince.Load(), s.flushSince.Load()} {
		if since != 0 {
			longest = max(longest, now-time.Duration(since))
		}
	}
	return longest
}
