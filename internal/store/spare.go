package store

import (
	"math/bits"
	"slices"
	"sync/atomic"
)

const (
	// smallSegmentBytes is the size of the segments of a small store.
	smallSegmentBytes = 4 << 20
	// firstSegmentBytes is what Open waits for, on the medium where segments are written with zeros first.
	firstSegmentBytes = 256 << 10
)

// spares keeps the next segment ready.
type spares struct {
	ready     atomic.Pointer[mapping]
	preparing atomic.Bool
	starved   atomic.Bool // the last attempt found no space
}

// segmentBytes grows with the store, so that a small one stays small and a large one has few files.
func (s *Store) segmentBytes() int {
	size := 1 << bits.Len64(uint64(s.totals.liveBytes.Load())/16)
	return min(max(size, smallSegmentBytes), s.opts.SegmentBytes)
}

func (s *Store) prepareSpare() {
	p := &s.spares
	if p.preparing.Load() || p.ready.Load() != nil {
		return
	}
	p.preparing.Store(true)
	size := s.segmentBytes()
	s.spawn(func() error {
		defer p.preparing.Store(false)
		if s.jobs.closing.Load() {
			return nil
		}
		m, err := s.disk.allocate(size, true)
		p.ready.Store(m)
		return s.noteSpace(&p.starved, err)
	}, nil)
}

// roll starts a new segment with room for a frame. It changes only memory: Flush does the rest.
func (s *Store) roll(frameBytes int) bool {
	m := s.spares.ready.Load()
	if m != nil && len(m.data) >= headerBytes+frameBytes {
		s.spares.ready.Store(nil)
	} else {
		// Writes outran the background. Reserving space without warming it waits for no disk.
		var err error
		if m, err = s.disk.allocate(max(s.segmentBytes(), headerBytes+frameBytes), false); err != nil {
			s.fail(err)
			return false
		}
	}
	s.activate(m)
	s.prepareSpare()
	return true
}

func (s *Store) activate(m *mapping) {
	old := s.active
	s.active = &segment{mapping: m, number: old.number + 1, base: old.position(old.used), used: headerBytes}
	s.publish(append(slices.Clip(s.segments.Load().all), s.active))
	old.next.Store(s.active)
}
