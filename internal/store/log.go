package store

import (
	"bytes"
	"errors"
	"fmt"
	"runtime/debug"

	"github.com/healkv/heal/internal/kv"
)

// recent is the key that the owner last asked about, as it usually goes on to change it.
type recent struct {
	found
	key   []byte
	known bool
}

// refresh finds a key for the owner. It returns nil after a fault.
func (s *Store) refresh(key []byte) *found {
	r := &s.recent
	r.known = false
	if s.closed {
		return nil
	}
	if err := s.find(key, &r.found); err != nil {
		s.fail(err)
		return nil
	}
	if r.damaged {
		s.noteDamaged(&r.found)
		if r.ref&refInvalid != 0 {
			return nil
		}
	}
	r.summand = r.frame.summand(r.id)
	r.key, r.known = append(r.key[:0], key...), true
	return &r.found
}

// current is refresh for those who hand out none of the record's bytes.
func (s *Store) current(key []byte) *found {
	if r := &s.recent; r.known && bytes.Equal(r.key, key) {
		return &r.found
	}
	return s.refresh(key)
}

// Lookup implements kv.Log.
func (s *Store) Lookup(key []byte, stored *kv.Stored) bool {
	defer s.guard(debug.SetPanicOnFault(true))
	c := s.refresh(key)
	if c == nil || c.ref == 0 {
		return false
	}
	c.decode(stored)
	return true
}

// Append implements kv.Log.
func (s *Store) Append(r *kv.Record, valid bool) kv.Position {
	kind := kindValue
	if r.Tombstone {
		kind = kindTombstone
	}
	s.change(kind, r, valid)
	return s.End()
}

// Remove implements kv.Log. It is logged even if the key is absent.
func (s *Store) Remove(key []byte) kv.Position {
	s.change(kindRemoval, &kv.Record{Key: key}, true)
	return s.End()
}

func (s *Store) change(kind shape, r *kv.Record, valid bool) {
	if s.fault.Load() != nil {
		return
	}
	if len(r.Key) > MaxKeyBytes || len(r.Value) > MaxValueBytes {
		s.fail(fmt.Errorf("a key of %d bytes with a value of %d: the log takes up to %d and %d",
			len(r.Key), len(r.Value), MaxKeyBytes, MaxValueBytes))
		return
	}
	defer s.guard(debug.SetPanicOnFault(true))
	if c := s.current(r.Key); c != nil {
		s.replace(c, kind, r, valid)
		s.cleaner.changed = s.active.position(s.active.used)
	}
}

// replace logs r as the successor of c, and updates c and the index.
func (s *Store) replace(c *found, flags shape, r *kv.Record, valid bool) {
	if c.id == 0 {
		s.fail(errors.New("more than four keys share one 61-bit hash"))
		return
	}
	wasDamaged := c.damaged || len(s.damage.ids) > 0 && s.damage.has(c.id)
	if wasDamaged {
		s.pinSummand(c)
		if s.fault.Load() != nil {
			return
		}
	}
	twin := c.id % maxTwins
	h := shapeOf(flags, r, twin, s.asReplaced(c))
	offset, f := s.write(h, r)
	if f == nil {
		return
	}
	if twin > s.maxTwin.Load() {
		s.maxTwin.Store(twin)
	}
	before := c.summand
	c.segment, c.frame, c.ref, c.summand = s.active, f, refTo(s.active, offset, h), f.summand(c.id)
	s.sums.changes = append(s.sums.changes, change{c.id, c.ref, c.summand - before})
	c.damaged = h.byHash() && c.ref != 0
	if (wasDamaged || c.damaged) && s.damage.set(c.id, c.damaged) {
		s.snapshots.urgent = true
		s.opts.Wake()
	}
	if c.ref == 0 {
		c.frame = nil
	} else if !valid {
		c.ref |= refInvalid
	}
	s.index.Set(c.id, uint64(c.ref))
	s.totals.count(h)
}

// write appends a frame to the active segment, which it may first replace. It returns nil after a fault.
func (s *Store) write(h shape, r *kv.Record) (offset int, f frame) {
	size := h.frameBytes()
	if !s.active.fits(size) && !s.roll(h) {
		return 0, nil
	}
	g := s.active
	offset, f = g.used, s.put(h, r)
	if f == nil {
		return 0, nil
	}
	g.used += size
	s.snapshots.frames++
	s.end.Store(uint64(g.position(g.used)))
	return offset, f
}

// Validate implements kv.Log.
func (s *Store) Validate(key []byte) {
	if s.fault.Load() != nil {
		return
	}
	defer s.guard(debug.SetPanicOnFault(true))
	// A key that has a record and no twins owns its hash, so the record need not be read.
	if s.maxTwin.Load() == 0 {
		id := s.hash(key)
		if r, err := s.index.Get(id); err != nil {
			s.fail(err)
		} else if ref(r)&refInvalid != 0 {
			s.index.Set(id, r&^uint64(refInvalid))
			if s.recent.id == id {
				s.recent.ref &^= refInvalid
			}
		}
		return
	}
	if c := s.current(key); c != nil && c.ref&refInvalid != 0 {
		c.ref &^= refInvalid
		s.index.Set(c.id, uint64(c.ref))
	}
}

// Mark implements kv.Log.
func (s *Store) Mark(state []byte) kv.Position {
	if len(state) > kv.MaxMarkBytes {
		s.fail(fmt.Errorf("a mark of %d bytes: the log takes up to %d", len(state), kv.MaxMarkBytes))
	}
	if s.fault.Load() == nil {
		s.writeMark(kindMark, state)
	}
	return s.End()
}

func (s *Store) writeMark(flags shape, state []byte) {
	defer s.guard(debug.SetPanicOnFault(true))
	r := kv.Record{Value: state, Timestamp: kv.Timestamp{Version: s.flushed.Load()}}
	if _, f := s.write(shapeOf(flags, &r, 0, replacedNothing), &r); f != nil {
		s.mark = append(s.mark[:0], state...)
		s.cleaner.markAt = s.End()
	}
}

// LastMark implements kv.Log. It returns a copy.
func (s *Store) LastMark() []byte { return bytes.Clone(s.mark) }

// End implements kv.Log. The cleaner's copies move it too, and want a Flush like any other append.
func (s *Store) End() kv.Position { return kv.Position(s.end.Load()) }

// Len implements kv.Log.
func (s *Store) Len() int64 { return s.totals.keys.Load() + s.totals.tombstones.Load() }

// Since implements kv.Log. It can name the key of a frame that has one wrong byte.
func (s *Store) Since(from kv.Position, visit func(key []byte, at kv.Position) bool) bool {
	if s.closed {
		return false
	}
	defer s.guard(debug.SetPanicOnFault(true))
	whole := true
	s.segments.Load().walk(from, s.End(), func(g *segment, offset int, f frame, bad *hole) bool {
		if bad != nil {
			s.reportHole(bad)
		}
		switch {
		case f != nil && (f.shape().kind() == kindMark || f.shape()&moved != 0):
		case f == nil || f.shape().byHash():
			whole = false
		default:
			return visit(f.key(), g.position(offset+len(f)))
		}
		return true
	})
	return whole
}
