package store

import (
	"bytes"
	"runtime/debug"

	"github.com/zeebo/xxh3"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/store/cpu"
	"github.com/healkv/heal/internal/store/index"
)

// found is a key's entry in the index and its checked record. The ref is 0 if the key is absent.
type found struct {
	id      uint64 // for an absent key, a free one, or 0 if there is none
	ref     ref
	segment *segment
	frame   frame // nil if it has rotted
	damaged bool  // it has rotted, or is a placeholder
	// summand is what the frame says. Only the owner fills it in.
	summand uint64
}

// read fills in what the ref points at, and reports whether that is in the log.
func (c *found) read(list *segmentList) bool {
	c.segment = list.numbered(c.ref.segment())
	if c.segment == nil {
		return false
	}
	c.frame = c.segment.frameAt(c.ref.offset())
	c.damaged = c.frame == nil || c.frame.shape().byHash()
	return true
}

func (c *found) decode(stored *kv.Stored) {
	if c.damaged {
		stored.Record = kv.Record{Tombstone: c.ref&refTombstone != 0}
	} else {
		c.frame.decode(&stored.Record)
	}
	stored.Position = c.segment.position(c.ref.offset() + max(len(c.frame), frameHeaderBytes))
	stored.Valid, stored.Damaged = c.ref&refInvalid == 0, c.damaged
}

// hash is the id of a key's first twin.
func (s *Store) hash(key []byte) uint64 {
	return firstID(xxh3.HashSeed(key, s.hashSeed.Load()) & s.hashMask)
}

// firstID sets bit 2, since 0 is no id.
func firstID(hash uint64) uint64 { return hashOf(hash) | maxTwins }

func hashOf(id uint64) uint64 { return id &^ (maxTwins - 1) }

func (s *Store) idOf(f frame) uint64 {
	h := f.shape()
	if h.byHash() {
		return firstID(le.Uint64(f.key())) | h.twin()
	}
	return s.hash(f.key()) | h.twin()
}

// find takes a damaged record with the key's hash for the key's, unless it has a good one.
func (s *Store) find(key []byte, c *found) error {
	hash, free, damaged := s.hash(key), uint64(0), uint64(0)
	twins := s.maxTwin.Load() + 1
	for twin := range twins {
		if err := s.fetch(hash|twin, c); err != nil {
			return err
		}
		switch {
		case c.ref == 0:
			free = c.id
		case c.damaged:
			damaged = c.id
		case bytes.Equal(c.frame.key(), key):
			return nil
		case s.idOf(c.frame) != c.id:
			return c.segment.damage(c.ref.offset(), "the index points at the record of another key")
		}
	}
	if damaged != 0 {
		return s.fetchDamaged(key, damaged, c)
	}
	if free == 0 && twins < maxTwins {
		free = hash | twins
	}
	*c = found{id: free}
	return nil
}

// fetchDamaged goes back to the damaged twin. If the owner has replaced that meanwhile, the search starts over.
func (s *Store) fetchDamaged(key []byte, id uint64, c *found) error {
	if c.id == id {
		return nil
	}
	if err := s.fetch(id, c); err != nil || c.damaged {
		return err
	}
	return s.find(key, c)
}

// fetch fills c with what the index holds for id.
func (s *Store) fetch(id uint64, c *found) error {
	for stale := ref(0); ; stale = c.ref {
		r, err := s.index.Get(id)
		c.id, c.ref, c.frame, c.damaged = id, ref(r), nil, false
		if r == 0 {
			return err
		}
		if c.read(s.segments.Load()) {
			return nil
		}
		// The cleaner has moved the record since Get, unless Get says the same again.
		if c.ref == stale {
			return s.disk.notInLog(c.ref)
		}
	}
}

const (
	// PrefetchKeys is how many keys' cache misses can usefully overlap.
	PrefetchKeys = index.BatchIDs
	// framesAhead is how many frames are on their way from memory while one is checked. A CPU has no room for more.
	framesAhead = 6
)

// Prefetch implements kv.Log.
func (s *Store) Prefetch(keys [][]byte) {
	if s.fault.Load() != nil {
		return
	}
	defer s.guard(debug.SetPanicOnFault(true))
	var ids, refs [PrefetchKeys]uint64
	list := s.segments.Load()
	for len(keys) > 0 {
		count := min(len(keys), PrefetchKeys)
		for i, key := range keys[:count] {
			ids[i] = s.hash(key)
		}
		if err := s.index.Fetch(ids[:count]); err != nil {
			s.fail(err)
			return
		}
		s.index.GetAll(ids[:count], refs[:])
		for _, r := range refs[:count] {
			list.prefetch(ref(r))
		}
		keys = keys[count:]
	}
}

// PrefetchValidate implements kv.Log.
func (s *Store) PrefetchValidate(keys [][]byte) {
	for _, key := range keys {
		s.index.Prefetch(s.hash(key))
	}
}

// ReadBatch answers reads in order, and faster than one by one, because their cache misses overlap.
// One whose key is invalid or damaged, or that meets a fault, is left with the status TryAgain,
// and one whose value its Memory refuses with NoRoom.
// Call it between BeginRead and EndRead, or as the owner.
func (s *Store) ReadBatch(reads []*kv.Op) {
	for len(reads) > 0 {
		group := reads[:min(len(reads), PrefetchKeys)]
		// Once one read is done over, so are those after it, or they would have come first.
		for _, op := range group[s.readGroup(group):] {
			if !s.readOne(op) {
				refInvalid.answer(op, nil)
			}
		}
		reads = reads[len(group):]
	}
}

// readOne reports false if it meets a fault.
func (s *Store) readOne(op *kv.Op) (answered bool) {
	defer s.guard(debug.SetPanicOnFault(true))
	if s.fault.Load() != nil {
		return false
	}
	var c found
	if err := s.find(op.Key, &c); err != nil {
		s.fail(err)
		return false
	}
	if c.damaged {
		s.suspect(c.id)
		c.ref = refInvalid
	}
	c.ref.answer(op, c.frame)
	return true
}

// answer ends a read of the key whose record is f.
func (r ref) answer(op *kv.Op, f frame) {
	op.Status, op.Found, op.Wrote, op.Number = kv.OK, r.present(), false, 0
	if r&refInvalid != 0 {
		op.Status = kv.TryAgain
	}
	if op.Found && op.Kind == kv.Get {
		op.SetResult(f.value())
	} else {
		op.Result = op.Result[:0]
	}
}

// readGroup does reads until it meets anything unusual, and returns how many.
func (s *Store) readGroup(group []*kv.Op) (done int) {
	if s.fault.Load() != nil || s.maxTwin.Load() != 0 {
		return 0
	}
	defer s.guard(debug.SetPanicOnFault(true))
	var ids [PrefetchKeys]uint64
	var refs [PrefetchKeys + framesAhead]uint64
	for i := range group {
		ids[i] = s.hash(group[i].Key)
	}
	if !s.index.GetAll(ids[:len(group)], refs[:]) {
		return 0
	}
	list := s.segments.Load()
	for _, r := range refs[:framesAhead] {
		list.prefetch(ref(r))
	}
	for ; done < len(group); done++ {
		list.prefetch(ref(refs[done+framesAhead]))
		op, r := group[done], ref(refs[done])
		var f frame
		if r != 0 {
			g := list.numbered(r.segment())
			if g == nil {
				break
			}
			f = g.frameAt(r.offset())
			if f == nil || f.shape().byHash() || !bytes.Equal(f.key(), op.Key) {
				break
			}
		}
		r.answer(op, f)
	}
	return done
}

func (l *segmentList) prefetch(r ref) {
	if g := l.numbered(r.segment()); g != nil && r.offset() < len(g.data) {
		cpu.Prefetch(&g.data[r.offset()], 4)
	}
}
