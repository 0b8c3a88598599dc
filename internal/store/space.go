package store

// What a store does as its room runs out. reserve.go has the order in which things stop.

import (
	"errors"
	"runtime/debug"
	"sync"
	"sync/atomic"
)

const (
	// markRoomBytes is kept free in the open segment for marks, which cannot be refused.
	markRoomBytes = 8 << 10
	// lastResortSegmentBytes is the size of a segment that is made from the last of the reserve.
	lastResortSegmentBytes = 32 << 10
)

// errStarved ends a job that found no room, and will be tried again.
var errStarved = errors.New("starved")

// space is the store's part in the search for room.
type space struct {
	mu sync.Mutex
	// retry is set by the timer and by freeing a file. trying is its value for one Maintain.
	retry  atomic.Bool
	trying bool
	// behind is set while little of the reserve is left, and upkeep is on its way to bring more back.
	behind atomic.Bool

	indexMappings atomic.Int64

	// trimmed is the first segment that may have an unused end.
	trimmed  uint64
	trimming bool
}

// Low means "refuse writes, but not deletes": a reserve has been broken into, or there
// was no room for a spare segment or a snapshot. It clears by itself once there is room.
func (s *Store) Low() bool {
	return s.low.Load() || s.opts.Reserve.isLow() || s.opts.PmemReserve.isLow() || s.opts.Mappings.isLow()
}

// Behind reports that appends should slow down, so that the cleaner frees room before they use it up.
// Any goroutine may call it.
func (s *Store) Behind() bool { return s.space.behind.Load() }

// CanFollow reports whether a store that ran out of room has enough again to take its peers' writes.
func (s *Store) CanFollow() bool { return !s.low.Load() && s.shareLeft() >= comfortable }

// Headroom is how many bytes of writes the stores that share this one's disks can be sure to take.
func (s *Store) Headroom() int64 {
	return min(s.opts.Reserve.headroom(), s.opts.PmemReserve.headroom())
}

// RoomForDeletes reports whether tombstones of so many bytes may be appended while the store is Low. It is the owner's.
func (s *Store) RoomForDeletes(bytes int) bool {
	if s.Behind() {
		return false
	}
	if s.shareLeft() >= tight && !s.low.Load() {
		return true
	}
	bytes += min(markRoomBytes, s.opts.SegmentBytes/4)
	if spare := s.spares.ready.Load(); spare != nil && headerBytes+bytes <= len(spare.data) {
		return true
	}
	defer s.guard(debug.SetPanicOnFault(true))
	return s.tryToFit(bytes, s.lastResortBytes(), keptByDeletes)
}

func (s *Store) lastResortBytes() int { return min(lastResortSegmentBytes, s.opts.SegmentBytes) }

func (s *Store) shareLeft() share {
	return min(s.opts.Reserve.share(), s.opts.PmemReserve.share(), s.opts.Mappings.share())
}

// near reports that the store will be Low before long.
func (s *Store) near() bool { return s.opts.Reserve.isNear() || s.opts.Mappings.isNear() }

// claim tells the reserves how large the store is.
func (s *Store) claim() {
	c := claim{segmentBytes: int64(s.segmentBytes())}
	if list := s.segments.Load(); list != nil {
		c.logBytes = list.fileBytes
	}
	for _, p := range s.disk.places() {
		p.reserve.note(s.opts.Dir, c)
	}
}

// lookForRoom runs on the timer.
func (s *Store) lookForRoom() {
	s.countIndex(s.index.Bytes())
	s.disk.refill()
	s.space.retry.Store(true)
	// An idle store has to notice both that room has gone and that it is back.
	if s.Low() || s.near() || s.snapshots.wanted.Load() {
		s.opts.Wake()
	}
}

// startTrying decides whether this Maintain tries again what found no room. Without a timer, each does.
func (s *Store) startTrying() {
	p := &s.space
	if s.opts.FS != nil {
		p.trying = true
		if s.Low() {
			s.disk.refill()
		}
		return
	}
	p.trying = p.retry.Load() && p.retry.Swap(false)
}

func (s *Store) mayTry(starved *atomic.Bool) bool { return s.space.trying || !starved.Load() }

// noteSpace records whether a job that can be tried again ran out of space, and then returns errStarved for err.
func (s *Store) noteSpace(starved *atomic.Bool, err error) error {
	full := isNoSpace(err) && !errors.Is(err, errManifestInDoubt)
	s.space.mu.Lock()
	starved.Store(full)
	low := s.spares.starved.Load() || s.snapshots.starved.Load() || s.mover.starved.Load()
	changed := s.low.Swap(low) != low
	s.space.mu.Unlock()
	if changed {
		s.opts.Wake()
	}
	if full {
		return errStarved
	}
	return err
}

// trim gives back the unused ends of sealed segments, which large records and restarts leave.
func (s *Store) trim() {
	p, list := &s.space, s.segments.Load()
	if p.trimming {
		return
	}
	var batch []*segment
	for p.trimmed = max(p.trimmed, s.cleaner.number); list.numbered(p.trimmed).sealed.Load(); p.trimmed++ {
		if g := list.numbered(p.trimmed); g.size-g.used >= min(pageBytes, g.size/4) {
			batch = append(batch, g)
		}
	}
	if len(batch) == 0 {
		return
	}
	p.trimming = true
	pin, _ := s.BeginRead() // the cleaner may drop them meanwhile
	done := 0
	s.spawn(func() error {
		defer s.freed()
		for ; done < len(batch) && !s.jobs.closing.Load(); done++ {
			g := batch[done]
			if err := g.checkName(); err != nil {
				s.Lose(err)
				break
			}
			g.cutOff.Store(int64(len(g.data) - g.used))
			if err := g.place.Truncate(g.path(), int64(g.used)); isNoSpace(err) {
				break // a copy-on-write file system may need room even for this
			} else if err != nil {
				return err
			}
		}
		return nil
	}, func() {
		s.EndRead(pin)
		p.trimming = false
		list := s.segments.Load()
		for _, g := range batch[:done] {
			if list.numbered(g.number) == g && g.number < s.cleaner.number {
				s.cleaner.cleanedBytes -= int64(g.size - g.used)
			}
			g.size = g.used
		}
		s.publish(list.all)
	})
}

// freed follows whatever gives room back.
func (s *Store) freed() {
	s.claim()
	s.disk.refill()
	s.space.retry.Store(true)
}
