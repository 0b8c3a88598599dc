package store

import (
	"bytes"
	"runtime/debug"

	"github.com/healkv/heal/internal/store/prefetch"
)

// PrefetchKeys is how many keys one Prefetch can usefully cover.
const PrefetchKeys = 32

// Prefetch overlaps the cache misses of the keys about to be looked up or written. It looks at
// the first PrefetchKeys of them. Call it between BeginRead and EndRead, or as the owner.
func (s *Store) Prefetch(keys [][]byte) {
	if s.fault.Load() != nil {
		return
	}
	var buf [PrefetchKeys]uint64
	ids := buf[:min(len(keys), len(buf))]
	for i := range ids {
		ids[i] = s.hash(keys[i])
		s.index.Prefetch(ids[i])
	}
	list := s.segments.Load()
	for _, id := range ids {
		list.prefetch(ref(s.index.Guess(id)))
	}
}

// Reading is one Read of a batch.
type Reading struct {
	Key   []byte
	Value []byte // the value is appended to it if State is Present
	State ReadState
}

// ReadBatch does the reads in order, and faster than one by one, because their cache misses overlap.
// Call it between BeginRead and EndRead, or as the owner.
func (s *Store) ReadBatch(reads []Reading) {
	for len(reads) > 0 {
		group := reads[:min(len(reads), PrefetchKeys)]
		// Once one read is done over, so are those after it, or they would have come first.
		for i := s.readGroup(group); i < len(group); i++ {
			r := &group[i]
			r.Value, r.State = s.Read(r.Key, r.Value)
		}
		reads = reads[len(group):]
	}
}

// readGroup does reads until it meets anything unusual, and returns how many.
func (s *Store) readGroup(group []Reading) (done int) {
	if s.fault.Load() != nil || s.maxTwin.Load() != 0 {
		return 0
	}
	defer s.guard(debug.SetPanicOnFault(true))
	var ids [PrefetchKeys]uint64
	var refs [PrefetchKeys]ref
	for i := range group {
		ids[i] = s.hash(group[i].Key)
		s.index.Prefetch(ids[i])
	}
	list := s.segments.Load()
	for i := range group {
		r, err := s.index.Get(ids[i])
		if refs[i] = ref(r); err != nil {
			return 0
		}
		list.prefetch(refs[i])
	}
	for ; done < len(group); done++ {
		read, r := &group[done], refs[done]
		if read.State = r.state(); r == 0 {
			continue
		}
		g := list.numbered(r.segment())
		if g == nil {
			break
		}
		f := g.frameAt(r.offset())
		if f == nil || !bytes.Equal(f.key(), read.Key) {
			break
		}
		if read.State == Present {
			read.Value = append(read.Value, f.value()...)
		}
	}
	return done
}

func (l *segmentList) prefetch(r ref) {
	if g := l.numbered(r.segment()); g != nil && r.offset() < len(g.data) {
		prefetch.Lines(&g.data[r.offset()], 4)
	}
}
