package store

import (
	"runtime/debug"
	"slices"

	"github.com/healkv/heal/internal/kv"
)

const (
	// loadSliceEntries is how much of the snapshot one Maintain brings into memory.
	loadSliceEntries = 8192
	// Loading so many entries costs about as much as searching the snapshot for one key.
	entriesPerSearch = 6
)

// Hurry puts off, while on is set, the upkeep that would compete with a recovery for the CPU.
// The index is still loaded if that is cheaper than searching the snapshot for the expected keys,
// and the sums are sized for them.
func (s *Store) Hurry(on bool, expectedKeys int64) {
	if on && expectedKeys > s.expected {
		s.sums.changes = slices.Grow(s.sums.changes, int(min(expectedKeys, hurriedSnapshots*snapshotFrames))+applyBatch)
	}
	if !on {
		s.index.UseHugePages()
	}
	s.hurried, s.expected = on, expectedKeys
}

// Maintain does a slice of upkeep, and reports whether there is more to do right away. It never
// waits for I/O. The cleaner touches only segments that lie wholly at or before cleanLimit.
//
// Snapshots, and so the freeing of segments, wait for a Flush: flush whenever End is past what is durable.
func (s *Store) Maintain(cleanLimit kv.Position) (more bool) {
	if s.fault.Load() != nil {
		return false
	}
	defer s.guard(debug.SetPanicOnFault(true))
	s.recent.known = false
	s.writeOut()
	s.collectJobs()
	more = s.load()
	s.takeNews()
	more = s.surveyIndex() || more
	more = s.scrubSlice() || more
	more = s.keepSums() || more
	if s.Lost() != nil || s.fault.Load() != nil {
		return more
	}
	s.startTrying()
	low := s.Low()
	near := low || s.near()
	more = s.clean(cleanLimit, low, near) || more
	if s.fault.Load() == nil && s.writeOut() {
		s.dropRecycled(near)
		s.prepareSpare()
		s.snapshot()
		s.moveSealed()
		if near {
			s.trim()
		}
	}
	s.releaseRetired()
	s.space.trying = false
	if behind := low && s.shareLeft() < tight && (s.cleaner.working || s.mover.busy && !s.mover.starved.Load()); behind != s.Behind() {
		s.space.behind.Store(behind)
	}
	return s.fault.Load() == nil && (more || s.holes.busy() || s.jobs.advanced.Load())
}

// load brings a slice of the snapshot into memory, and then lets go of its runs, once the sums need them no more.
func (s *Store) load() (more bool) {
	switch loading := s.index.Loading(); {
	case !loading && len(s.snapshots.mapped) == 0:
		return false
	case s.hurried && (!loading || int64(s.index.Unloaded()/entriesPerSearch) >= s.expected):
		return false
	case loading:
		slice := loadSliceEntries
		if s.hurried {
			slice *= 4
		}
		if err := s.index.Load(slice); err != nil {
			s.fail(err)
		}
		return true
	case len(s.sums.owed) > 0:
		s.payOwed(owedSliceRecords)
		return true
	}
	for _, m := range s.snapshots.mapped {
		s.retire(m, false)
	}
	s.snapshots.mapped = nil
	return false
}

// Close flushes, writes a snapshot so that the next Open has nothing to replay, and waits
// for readers. It returns the store's fault, if it has one. Err is ErrClosed otherwise.
func (s *Store) Close() error {
	if s.closed {
		return nil
	}
	s.jobs.closing.Store(true)
	if s.stopTimer != nil {
		s.stopTimer()
	}
	s.flushMu.Lock()
	defer s.flushMu.Unlock()
	s.finishJobs()
	s.SetOnlyCopy(false)
	lost := s.noticeLoss()
	if s.sound() {
		s.writeOutGuarded()
	}
	if s.sound() {
		s.flush()
	}
	if s.sound() {
		s.lastSnapshot()
		s.flushHeader()
	}
	s.pins.close()
	s.closed = true
	if g := s.spares.ready.Swap(nil); g != nil {
		s.retire(g.mapping, true)
	}
	s.dropRecycled(true)
	err := s.Err()
	if !lost {
		// What cannot be removed now, the next Open removes.
		_ = s.disk.release(append(s.retired.draining.files, s.retired.waiting.files...))
		s.discardDamagedRun(err)
		s.disk.refill()
	}
	s.fault.CompareAndSwap(nil, &ErrClosed)
	s.disk.unmapAll()
	s.index.Close()
	s.countIndex(0)
	s.space.behind.Store(false)
	return err
}
