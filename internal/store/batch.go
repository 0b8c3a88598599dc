package store

import (
	"bytes"
	"runtime/debug"

	"github.com/healkv/heal/internal/store/prefetch"
)

// PrefetchKeys is how many keys' cache misses can usefully overlap.
const PrefetchKeys = 32

// Prefetch implements record.Log. A reader may call it too, between BeginRead and EndRead.
func (s *Store) Prefetch(keys [][]byte) {
	if s.fault.Load() != nil {
		return
	}
	var ids [PrefetchKeys]uint64
	list := s.segments.Load()
	for len(keys) > 0 {
		group := keys[:min(len(keys), PrefetchKeys)]
		keys = keys[len(group):]
		for i, key := range group {
			ids[i] = s.hash(key)
			s.index.Prefetch(ids[i])
		}
		for _, id := range ids[:len(group)] {
			list.prefetch(ref(s.index.Guess(id)))
		}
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
