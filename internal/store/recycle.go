package store

// A cleaned segment's file becomes a later segment. Its blocks are written and its pages are cached already, so
// nothing has to be freed, allocated or filled with zeros. The old frames stay, and fail their checks under the
// new number. So that they are not taken for a torn tail, zeros follow the last frame: the end mark.

import (
	"bytes"
	"slices"
)

const (
	// maxRecycled is how many files wait for their next use.
	maxRecycled = 2
	// recycledMagic is at recycledOffset in the header. Only a report depends on it, and how far a start searches for marks.
	recycledMagic  = "RECYCLED"
	recycledOffset = 40
)

// recycler is the owner's.
type recycler struct {
	ready    []*mapping
	underWay int
}

// endMark returns where the zeros end that follow frames which end at offset.
func (m *mapping) endMark(offset int) int { return min(offset+frameHeaderBytes, len(m.data)) }

// wasRecycled goes by the header, in which one wrong byte changes nothing.
func (m *mapping) wasRecycled() bool {
	return len(m.data) >= headerBytes && bytes.Count(m.data[recycledOffset:][:len(recycledMagic)], zeros[:1]) < len(recycledMagic)-1
}

// tornBytes is how much shows of writes that did not finish, between the end of the frames and limit.
// In a recycled segment that is only the first frame.
func (m *mapping) tornBytes(from, limit int) int {
	rest := m.data[from:limit]
	if !m.wasRecycled() {
		return tornBytes(rest)
	}
	torn := tornBytes(rest[:min(len(rest), frameHeaderBytes)])
	if torn > 0 && len(rest) >= frameHeaderBytes {
		return min(frame(rest).shape().frameBytes(), len(rest))
	}
	return torn
}

// suits allows for the size of segments going back and forth.
func (s *Store) suits(m *mapping) bool {
	size := s.segmentBytes()
	return size/2 <= m.size && m.size <= min(2*size, s.opts.SegmentBytes)
}

// mayRecycle reserves a place for a file that is about to be removed, if it is of use.
func (s *Store) mayRecycle(m *mapping) bool {
	r := &s.recycler
	if !m.reusable || m.size != len(m.data) || !s.suits(m) || len(r.ready)+r.underWay >= maxRecycled || s.Low() || s.near() {
		return false
	}
	r.underWay++
	return true
}

// recycle durably takes a file out of the log and readies it, or reports that it must be removed instead.
func (d *disk) recycle(m *mapping) (done bool, err error) {
	path := d.temporary(m.place)
	if m.place.Rename(m.path(), path) != nil {
		return false, nil
	}
	m.name.Store(&path)
	if !m.isOursAlone() {
		return false, nil
	}
	// Otherwise a salvage might find the new frames under the old name.
	if err := m.place.SyncDir(m.place.dir); err != nil {
		return false, err
	}
	if d.edit(m) != nil {
		return false, nil
	}
	m.recycled = true
	clear(m.data[headerBytes:m.endMark(headerBytes)])
	return true, nil
}

// isOursAlone reports whether the file is whole under its name, and has no other, under which it would be someone's copy.
func (m *mapping) isOursAlone() bool {
	info, err := m.place.Stat(m.path())
	return err == nil && info.ID == m.id && info.Plain && !info.Shared && info.Size == int64(m.size)
}

// takeRecycled returns a file with room for a frame of that size, or nil.
func (s *Store) takeRecycled(frameBytes int) *mapping {
	r := &s.recycler
	if len(r.ready) == 0 || r.ready[0].size < headerBytes+frameBytes {
		return nil
	}
	m := r.ready[0]
	r.ready = slices.Delete(r.ready, 0, 1)
	// It may have waited for long, under a name that invites tidying up.
	if !m.isOursAlone() {
		m.reusable = false
		s.retire(m, true)
		return s.takeRecycled(frameBytes)
	}
	return m
}

// dropRecycled removes the files that no longer suit the store, or all.
func (s *Store) dropRecycled(all bool) {
	s.recycler.ready = slices.DeleteFunc(s.recycler.ready, func(m *mapping) bool {
		if !all && s.suits(m) {
			return false
		}
		m.reusable = false
		s.retire(m, true)
		return true
	})
}
