package node

import (
	"errors"
	"runtime"

	"github.com/healkv/heal/internal/clock"
	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/peer"
	"github.com/healkv/heal/internal/transport"
	"github.com/healkv/heal/protocol"
)

// One step of a shard: input, then frames, answers and a flush.

// submit hands requests to the core. Each is finished through its Owner.
func (s *shard) submit(requests []*protocol.Request) {
	s.inboxMutex.Lock()
	s.inbox = append(s.inbox, requests...)
	first, alone := !s.claimed, s.held.Add(int64(len(requests))) == int64(len(requests))
	s.claimed = true
	s.inboxMutex.Unlock()
	if first {
		// Clients that are runnable now get to add theirs, and share the step's system calls.
		if !alone {
			runtime.Gosched()
		}
		s.begin()
		s.end()
	}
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

// share lets other input join the step, so that one send carries the answers to all. Whoever comes first ends it.
func (s *shard) share() {
	s.stepSince.Store(0)
	s.mutex.Unlock()
	runtime.Gosched()
	s.begin()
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
			s.held.Add(-1)
			request.Owner.Finished(request)
		}
	}
	clear(s.taken)
	// INVs usually overlap the flush. In a crowd it pays more to send them with the ACKs that wait for it.
	if s.replica != nil && s.life.node.model == protocol.Synch && s.crowded() && s.store.End() > s.flushed {
		s.flushInline()
	}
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
	if len(done) == 0 {
		return
	}
	s.held.Add(-int64(len(done)))
	faulty := s.store.Err() != nil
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

// crowded reports whether enough is going on for a step to be worth sharing.
func (s *shard) crowded() bool { return s.held.Load() > 1 }
