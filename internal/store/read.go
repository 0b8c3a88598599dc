package store

import (
	"bytes"
	"math"
	"runtime/debug"

	"github.com/zeebo/xxh3"

	"github.com/healkv/heal/internal/record"
	"github.com/healkv/heal/internal/store/prefetch"
)

// ReadState is the outcome of a Read.
type ReadState uint8

// The outcomes of a Read.
const (
	Damaged ReadState = iota // the store has a fault; see Err
	Absent                   // no record, or a valid tombstone
	Present
	Invalid // the record waits for Validate
)

// found is a key's entry in the index and, unless the key is absent, its checked record.
type found struct {
	id      uint64 // for an absent key, a free one, or 0 if there is none
	ref     ref
	segment *segment
	frame   frame
}

func (c *found) decode(stored *record.Stored) {
	c.frame.decode(&stored.Record)
	stored.Position = c.segment.position(c.ref.offset() + len(c.frame))
	stored.Valid = c.ref&refInvalid == 0
}

// hash is the id of a key's first twin. Bit 2 is set, since 0 is no id.
func (s *Store) hash(key []byte) uint64 {
	return xxh3.HashSeed(key, s.seed)&s.hashMask&^(maxTwins-1) | maxTwins
}

func (s *Store) idOf(f frame) uint64 { return s.hash(f.key()) | f.shape().twin() }

func (s *Store) find(key []byte, c *found) error {
	hash, free := s.hash(key), uint64(0)
	twins := s.maxTwin.Load() + 1
	for twin := range twins {
		if err := s.fetch(hash|twin, c); err != nil {
			return err
		}
		switch {
		case c.frame == nil:
			free = c.id
		case bytes.Equal(c.frame.key(), key):
			return nil
		case s.idOf(c.frame) != c.id:
			return c.segment.damage(c.ref.offset(), "the index points at the record of another key")
		}
	}
	if free == 0 && twins < maxTwins {
		free = hash | twins
	}
	*c = found{id: free}
	return nil
}

// fetch fills c with what the index holds for id.
func (s *Store) fetch(id uint64, c *found) error {
	for stale := ref(0); ; stale = c.ref {
		r, err := s.index.Get(id)
		if c.id, c.ref, c.frame = id, ref(r), nil; r == 0 {
			return err
		}
		if c.segment = s.segments.Load().numbered(c.ref.segment()); c.segment != nil {
			if c.frame = c.segment.frameAt(c.ref.offset()); c.frame == nil {
				return c.segment.badFrame(c.ref.offset())
			}
			return nil
		}
		// The cleaner has moved the record since Get, unless Get says the same again.
		if c.ref == stale {
			return &DamageError{s.disk.main.numbered(c.ref.segment(), segmentSuffix), 0, "the index points into a segment that is not in the log"}
		}
	}
}

// Read appends the key's value to dst if it is Present, and otherwise returns dst.
// Call it between BeginRead and EndRead, or as the owner.
func (s *Store) Read(key, dst []byte) (value []byte, state ReadState) {
	if value = dst; s.fault.Load() != nil {
		return dst, Damaged
	}
	defer s.guard(debug.SetPanicOnFault(true))
	var c found
	switch err := s.find(key, &c); {
	case err != nil:
		s.fail(err)
		return dst, Damaged
	case c.ref&refInvalid != 0:
		return dst, Invalid
	case c.ref == 0 || c.ref&refTombstone != 0:
		return dst, Absent
	}
	return append(dst, c.frame.value()...), Present
}

// PrefetchKeys is how many keys one Prefetch can usefully cover.
const PrefetchKeys = 32

// Prefetch overlaps the cache misses of the keys about to be read or written. It looks at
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
		r := ref(s.index.Guess(id))
		if g := list.numbered(r.segment()); g != nil && r.offset() < len(g.data) {
			prefetch.Lines(&g.data[r.offset()], 4)
		}
	}
}

// cursorShift turns an id into a cursor below 2^56.
const cursorShift = 8

// ReadScan is Scan for a reader between BeginRead and EndRead, until which the slices it is shown hold.
// Cursors are below 2^56. After a fault it ends early, so check Err before trusting that it saw everything.
func (s *Store) ReadScan(cursor uint64, visit func(*record.Stored) bool) uint64 {
	if cursor > math.MaxUint64>>cursorShift {
		return 0
	}
	defer s.guard(debug.SetPanicOnFault(true))
	var (
		buf     [512]uint64
		c       found
		stored  record.Stored
		stopped bool
	)
	for first := cursor << cursorShift; ; {
		ids, last, err := s.index.Next(first, buf[:])
		for i := 0; err == nil && i < len(ids); i++ {
			// A cursor cannot point between ids that differ only in their low bits.
			if stopped && ids[i]>>cursorShift != cursor {
				return ids[i] >> cursorShift
			}
			if err = s.fetch(ids[i], &c); c.frame != nil {
				c.decode(&stored)
				cursor = ids[i] >> cursorShift
				stopped = !visit(&stored) || stopped
			}
		}
		if err != nil {
			s.fail(err)
			return 0
		}
		if first = last + 1; first == 0 {
			return 0
		}
	}
}
