package store

import (
	"math/bits"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/healkv/heal/internal/store/vfs"
)

const (
	// smallSegmentBytes is the size of the segments of a small store.
	smallSegmentBytes = 4 << 20
	// firstSegmentBytes is what Open waits for, on the medium where segments are written with zeros first.
	firstSegmentBytes = 256 << 10
	// segmentFlushes is how many of the usual size a segment should take.
	segmentFlushes = 64
	// largeFlushBytes is the size from which a flush gains less from zeros beneath it than they cost.
	largeFlushBytes = 32 << 10
)

// spares keeps the next segment ready, with its header and its name, so that moving on to it takes no system call.
type spares struct {
	preparing atomic.Bool
	starved   atomic.Bool // the last attempt found no space
	ready     atomic.Pointer[segment]
	job       *job // the last preparation
	// frameBytes is the size of the frame that last needed a new segment. The next may well be as large.
	frameBytes int

	mu         sync.Mutex // keeps numbers in the order in which segments will be used
	lastNumber uint64
}

// take returns the spare or, if there is none, a segment that has only its number.
func (p *spares) take() *segment {
	p.mu.Lock()
	defer p.mu.Unlock()
	if g := p.ready.Swap(nil); g != nil {
		return g
	}
	p.lastNumber++
	return &segment{number: p.lastNumber}
}

func (p *spares) offer(m *mapping) *segment {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.lastNumber++
	g := &segment{mapping: m, number: p.lastNumber}
	p.ready.Store(g)
	return g
}

// segmentBytes grows with the store and with its flushes, so that a small one stays small, and a large or busy one has few files.
func (s *Store) segmentBytes() int {
	size := 1 << bits.Len64(uint64(max(s.totals.liveBytes.Load()/16, s.usualFlush.Load()*segmentFlushes)))
	return min(max(size, smallSegmentBytes), s.opts.SegmentBytes, s.disk.main.reserve.largestSegment(), s.disk.hot.reserve.largestSegment())
}

func (s *Store) prepareSpare() {
	p := &s.spares
	if p.preparing.Load() || p.ready.Load() != nil || !s.mayTry(&p.starved) {
		return
	}
	p.preparing.Store(true)
	size := max(s.segmentBytes(), headerBytes+p.frameBytes)
	if p.starved.Load() {
		size = s.segmentBytes()
	}
	m, warm := s.takeRecycled(p.frameBytes), s.warmth()
	p.job = s.spawn(func() error {
		defer p.preparing.Store(false)
		if s.jobs.closing.Load() && m == nil {
			return nil
		}
		s.claim()
		var err error
		if m == nil {
			m, err = s.disk.allocate(size, warm, keptByAppends)
		}
		if noted := s.noteSpace(&p.starved, err); err != nil {
			return noted
		}
		return s.install(p.offer(m))
	}, nil)
}

func (s *Store) warmth() vfs.Warmth {
	switch {
	case s.hurried && s.expected > 0:
		return vfs.Hurried
	case s.usualFlush.Load() >= largeFlushBytes:
		return vfs.Cached
	}
	return vfs.Written
}

// roll moves on to a segment with room for a frame. Flush seals the old one.
func (s *Store) roll(h shape) bool {
	bytes := h.frameBytes()
	err := s.fit(bytes, s.segmentBytes(), keptByAppends)
	if isNoSpace(err) && h.kind() == kindMark {
		err = s.fit(bytes, s.lastResortBytes(), nothing)
	}
	if err != nil {
		s.fail(err)
	}
	return err == nil
}

// tryToFit is fit for those who can do without.
func (s *Store) tryToFit(bytes, segmentBytes int, keep share) bool {
	err := s.fit(bytes, segmentBytes, keep)
	if err != nil && !isNoSpace(err) {
		s.fail(err)
	}
	return err == nil
}

// fit sees that the open segment has room for so many bytes. A segment that it has to make
// has at least segmentBytes, and leaves that share of the reserves.
func (s *Store) fit(bytes, segmentBytes int, keep share) error {
	if s.active.fits(bytes) {
		return nil
	}
	if !s.writeOut() {
		return s.Err()
	}
	p := &s.spares
	p.frameBytes = bytes
	for !s.active.fits(bytes) {
		if g := p.ready.Swap(nil); g != nil {
			s.activate(g)
			continue
		}
		m, err := s.segmentAtOnce(bytes, segmentBytes, keep)
		if isNoSpace(err) && p.job != nil {
			// The room may have gone to the spare.
			p.job.finish()
			if p.ready.Load() != nil {
				continue
			}
		}
		if err != nil {
			return err
		}
		g := p.take()
		if g.mapping == nil {
			g.mapping = m
		} else {
			p.offer(m) // the spare came first after all
		}
		s.activate(g)
	}
	s.prepareSpare()
	return nil
}

// segmentAtOnce is for when writes have outrun the background. Reserving space without warming it waits for no flush.
func (s *Store) segmentAtOnce(bytes, segmentBytes int, keep share) (*mapping, error) {
	if m := s.takeRecycled(bytes); m != nil {
		return m, nil
	}
	return s.disk.allocate(max(segmentBytes, headerBytes+bytes), vfs.Cold, keep)
}

func (g *segment) fits(bytes int) bool { return g.used+bytes <= len(g.data) }

// activate follows writeOut.
func (s *Store) activate(g *segment) {
	old := s.active
	s.closeWindow()
	old.closeEditor()
	s.stage.cleared = 0
	g.base, g.used = old.position(old.used), headerBytes
	s.active = g
	s.publish(append(slices.Clip(s.segments.Load().all), g))
	old.next.Store(g)
}

// install durably gives a segment its header and its name, unless another goroutine has.
func (s *Store) install(g *segment) error {
	g.installing.Do(func() {
		g.installErr = s.disk.guarded(func() error {
			g.writeHeader(s.seed)
			if err := g.flushFrames(0, headerBytes); err != nil {
				return err
			}
			path := g.place.numbered(g.number, segmentSuffix)
			if g.place.has(path) && s.noticeLoss() {
				return s.Lost()
			}
			if err := g.place.installOver(g.path(), path); err != nil {
				return err
			}
			g.name.Store(&path)
			return nil
		})
	})
	return g.installErr
}
