package store

import (
	"runtime/debug"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/kv/invariant"
	"github.com/healkv/heal/pmem"
)

// flusher is how far the log is durable. It belongs to whoever holds flushMu.
type flusher struct {
	segment *segment
	offset  int
}

// Flush is WriteOut and Sync. It is the owner's.
func (s *Store) Flush() (kv.Position, error) {
	s.WriteOut()
	return s.Sync()
}

// Sync makes durable all that was written out before the call, and returns how far the log is
// durable. Once the store has a fault, it flushes nothing and returns that. Any goroutine may call it.
func (s *Store) Sync() (kv.Position, error) {
	s.flushMu.Lock()
	defer s.flushMu.Unlock()
	if s.fault.Load() == nil {
		s.flush()
	}
	return kv.Position(s.flushed.Load()), s.Err()
}

func (s *Store) flush() {
	defer s.guard(debug.SetPanicOnFault(true))
	if err := s.flushTo(kv.Position(s.written.Load())); err != nil {
		s.fail(s.flusher.segment.flushFailed(err))
	}
}

// flushHeader makes durable how far the log is flushed.
func (s *Store) flushHeader() {
	g := s.flusher.segment
	if err := s.disk.guarded(func() error { return g.Flush(0, headerBytes) }); err != nil {
		s.fail(g.flushFailed(err))
	}
}

func (s *Store) flushTo(end kv.Position) error {
	f := &s.flusher
	for f.segment.next.Load() != nil {
		if err := s.seal(); err != nil {
			return err
		}
	}
	g := f.segment
	end = max(end, g.base)
	if flushed := s.flushed.Load(); uint64(end) < flushed {
		invariant.Failf("the log ends at %d, but is durable up to %d", end, flushed)
	}
	if offset := g.offset(end); offset > f.offset {
		if err := g.flushFrames(f.offset, offset); err != nil {
			return err
		}
		s.usualFlush.Add((int64(offset-f.offset) - s.usualFlush.Load()) / 8)
		f.offset = offset
		// The header only tells damage from a torn tail, and is not worth a second wait
		// for a disk. It outlives the process as it is, and the marks stand in for it.
		g.setState(offset)
		if s.disk.medium == pmem.DAX {
			if err := g.Flush(0, headerBytes); err != nil {
				return err
			}
		}
	}
	s.flushed.Store(uint64(end))
	return nil
}

// flushFrames includes the end mark.
func (g *segment) flushFrames(from, to int) error {
	if g.recycled {
		to = g.endMark(to)
	}
	return g.Flush(from, to)
}

// seal moves the flusher on to the next segment. The seal goes last, because it
// vouches both for the frames before it and for the next segment's existence.
func (s *Store) seal() error {
	g := s.flusher.segment
	next := g.next.Load()
	if g.used > s.flusher.offset {
		if err := g.flushFrames(s.flusher.offset, g.used); err != nil {
			return err
		}
	}
	if err := s.install(next); err != nil {
		return err
	}
	g.setState(g.used | sealedBit)
	if err := g.Flush(0, headerBytes); err != nil {
		return err
	}
	s.flusher = flusher{next, headerBytes}
	g.sealed.Store(true)
	return nil
}
