package node

// How input becomes a step, and where its effects go.

import (
	"errors"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/healkv/heal/internal/clock"
	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/membership"
	"github.com/healkv/heal/internal/peer"
	"github.com/healkv/heal/internal/replica"
	"github.com/healkv/heal/internal/store"
	"github.com/healkv/heal/internal/transport"
	"github.com/healkv/heal/protocol"
)

// shard is a replica.ShardHost.
type shard struct {
	instance *instance
	index    int
	disk     *disk
	// store is nil before the shard has started, and if its data is damaged.
	store atomic.Pointer[store.Store]
	// held counts the requests that were submitted and are not finished.
	held atomic.Int64
	// stepSince and flushSince are 0 unless a step or a flush is under way.
	stepSince, flushSince   atomic.Int64
	flushWanted, stepWanted clock.Signal
	remotes                 atomic.Pointer[[]*remote]
	steps, yields           atomic.Uint64
	polling

	inboxMutex sync.Mutex
	inbox      []*protocol.Request
	// claimed is set while someone is on the way to run a step for the inbox. It changes only under inboxMutex.
	claimed atomic.Bool

	mutex  sync.Mutex
	driver *replica.Shard
	taken  []*protocol.Request
	batch  [][]byte
	timer  *time.Timer
	// armedFor is when the timer fires.
	armedFor time.Duration
	// told and toldOf are what the log has last said of damage.
	told   kv.Repairs
	toldOf []store.DamagedRecord

	lostKeys atomic.Pointer[[]string]
	// comparisonsWanted is what the summary counts once the last comparison that was asked for has ended.
	comparisonsWanted atomic.Uint64

	summaryMutex sync.Mutex
	summary      replica.Summary
}

func newShard(in *instance, index int, d *disk) *shard {
	s := &shard{
		instance: in, index: index, disk: d, flushWanted: clock.NewSignal(), stepWanted: clock.NewSignal(),
		timer: time.NewTimer(protocol.Never), armedFor: protocol.Never,
	}
	s.remotes.Store(new([]*remote))
	return s
}

func (s *shard) start() error {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if err := s.driver.Start(); err != nil {
		return fmt.Errorf("%s: %w", s.disk.options.Dir, err)
	}
	if s.driver.Store() != nil {
		s.store.Store(s.disk.opened.Load())
		s.instance.tasks.Go(s.keepTime)
		s.instance.tasks.Go(s.flushInBackground)
	}
	return nil
}

// rekey gives its cluster's order to a store that was opened before the node knew the cluster.
func (s *shard) rekey(seed uint64) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if st := s.store.Load(); st != nil {
		_ = st.Rekey(seed) // a fault latches, and a store that has records is indexed anew when it is next opened
	}
}

// step runs one, for the input and for the requests that have queued up.
func (s *shard) step(input func()) {
	s.mutex.Lock()
	s.begin()
	input()
	s.end()
	s.mutex.Unlock()
}

// begin and end need the mutex.
func (s *shard) begin() {
	now := clock.Now()
	s.stepSince.Store(int64(now))
	s.driver.Begin(now)
}

func (s *shard) end() {
	s.inboxMutex.Lock()
	s.taken, s.inbox = s.inbox, s.taken[:0]
	s.claimed.Store(false)
	s.inboxMutex.Unlock()
	s.driver.End(s.taken)
	s.steps.Add(1)
	clear(s.taken)

	s.summaryMutex.Lock()
	news, failed := s.driver.Summarize(&s.summary), s.summary.Failed
	s.summaryMutex.Unlock()
	if repairs := &s.summary.Repairs; !sameFindings(repairs, &s.told) {
		s.tellRepairs(*repairs)
	}
	if news && failed {
		s.disk.log.Error().Err(s.driver.Store().Err()).Msg("the storage failed; leaving the cluster")
	}
	if news {
		s.instance.changed.Raise()
	}
	s.stepSince.Store(0)
}

func (s *shard) Submit(requests []*protocol.Request) {
	s.inboxMutex.Lock()
	s.inbox = append(s.inbox, requests...)
	first, alone := !s.claimed.Swap(true) && !s.polled.Load(), s.held.Add(int64(len(requests))) == int64(len(requests))
	s.inboxMutex.Unlock()
	if !first {
		return
	}
	// Clients that are runnable now get to add theirs, and share the step's system calls.
	if !alone {
		s.yield()
	}
	if !s.mutex.TryLock() {
		// The client may have requests for other shards, which must not wait for this one.
		s.stepWanted.Raise()
		if s.instance.ctx.Err() == nil {
			return
		}
		s.mutex.Lock()
	}
	s.begin()
	s.end()
	s.mutex.Unlock()
}

func (s *shard) yield() {
	s.yields.Add(1)
	runtime.Gosched()
}

func (s *shard) Install(m *membership.Membership) {
	remotes := s.instance.mesh.participants()
	s.step(func() {
		s.remotes.Store(&remotes)
		s.driver.Install(m)
	})
}

func (s *shard) receive(frames [][]byte, purpose peer.Purpose) error {
	s.yieldToCleaner(frames)
	s.mutex.Lock()
	s.begin()
	err := s.apply(frames, purpose)
	// Let other input join the step, so that one send carries the answers to all. Whoever comes first ends it.
	if purpose == peer.Messages && s.crowded() {
		s.stepSince.Store(0)
		s.mutex.Unlock()
		s.yield()
		s.mutex.Lock()
		s.begin()
	}
	s.end()
	s.mutex.Unlock()
	return err
}

// apply is part of a step.
func (s *shard) apply(frames [][]byte, purpose peer.Purpose) error {
	for _, frame := range frames {
		if err := s.driver.Receive(frame, purpose == peer.Bulk); err != nil {
			s.disk.log.Error().Err(err).Msg("a peer sent a bad frame; dropping the link")
			return err
		}
	}
	return nil
}

// crowded reports whether enough is going on for a step to be worth sharing.
func (s *shard) crowded() bool { return s.held.Load() > 1 }

// Send passes each node its frames in one call.
func (s *shard) Send(frames []protocol.Frame, bulk bool) {
	purpose := peer.Messages
	if bulk {
		purpose = peer.Bulk
	}
	for _, r := range *s.remotes.Load() {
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

func (s *shard) Answer(done []*protocol.Request) {
	s.held.Add(-int64(len(done)))
	for _, request := range done {
		request.Owner.Finished(request)
	}
}

// summarize leaves out Missed, which the next step overwrites.
func (s *shard) summarize() replica.Summary {
	s.summaryMutex.Lock()
	defer s.summaryMutex.Unlock()
	copied := s.summary
	copied.Missed = nil
	return copied
}

// busyFor returns how long the current step or flush has been running.
func (s *shard) busyFor(now time.Duration) (longest time.Duration) {
	for _, since := range [...]int64{s.stepSince.Load(), s.flushSince.Load()} {
		if since != 0 {
			longest = max(longest, now-time.Duration(since))
		}
	}
	return longest
}
