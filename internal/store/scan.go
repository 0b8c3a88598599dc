package store

import (
	"math"
	"runtime/debug"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/store/index"
)

const (
	// KeyCursorBits is the size of a cursor of ReadKeys, which is the top of an id.
	KeyCursorBits  = 23
	keyCursorShift = 64 - KeyCursorBits
	// maxEmptySteps bounds the time that one ReadKeys spends where it finds nothing.
	maxEmptySteps = 256
)

// The index must agree on what a valid tombstone's ref looks like.
var _ = [1]struct{}{}[(refTombstone^index.Deleted)|((refTombstone|refInvalid)^index.StateMask)]

// ReadKeys is the scan that clients make, in the order of the ids. It visits the
// current records that are neither damaged nor valid tombstones, from cursor (0 at first) until soon after visit returns false.
// It returns the next cursor, or 0 at the end. Call it between BeginRead and EndRead.
// After a fault it ends early, so check Err before trusting that it saw everything.
func (s *Store) ReadKeys(cursor uint64, visit func(*kv.Stored) bool) uint64 {
	return s.ReadKeysAndDamage(cursor, visit, func(uint64) {})
}

// ReadKeysAndDamage is ReadKeys that tells the hash of each damaged record which it passes over.
func (s *Store) ReadKeysAndDamage(cursor uint64, visit func(*kv.Stored) bool, damaged func(hash uint64)) uint64 {
	const shift = keyCursorShift
	defer s.guard(debug.SetPanicOnFault(true))
	var (
		buf    [512]uint64
		c      found
		stored kv.Stored
	)
	// It can stop only where a cursor can point.
	sameCursor, end := uint64(1)<<shift-1, uint64(math.MaxUint64)
	for first, emptySteps := cursor<<shift, 0; ; {
		ids, last, err := s.index.Next(first, buf[:])
		for i := 0; err == nil && i < len(ids); i++ {
			if ids[i] > end {
				return ids[i] >> shift
			}
			err = s.fetch(ids[i], &c)
			if c.damaged {
				s.suspect(c.id)
				damaged(hashOf(c.id))
			}
			if c.ref == 0 || c.damaged || err != nil || c.ref&(refInvalid|refTombstone) == refTombstone {
				continue
			}
			c.decode(&stored)
			if !visit(&stored) {
				end = ids[i] | sameCursor
			}
		}
		if err != nil {
			s.fail(err)
			return 0
		}
		if len(ids) == 0 {
			emptySteps++
		}
		if emptySteps >= maxEmptySteps {
			end = min(end, last|sameCursor)
		}
		first = last + 1
		if first == 0 || last >= end {
			return first >> shift
		}
	}
}
