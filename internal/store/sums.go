package store

// Keeping the sums. A write only lists its change. The changes are added to the tree in batches,
// whose cache misses overlap, and the next snapshot is made from the same list.

import (
	"math"
	"runtime/debug"
	"slices"
	"sync/atomic"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/store/sums"
)

const (
	// One Maintain reads so many records for a tree that grows, or for the sums that a replay left open.
	growSliceRecords = 512
	owedSliceRecords = 256
	// applyBatch is how many changes wait for the tree, unless it is asked for a sum.
	applyBatch   = 1024
	changesAhead = 32
	// Reading a record checks all of it, so it counts once more for each recordBytes.
	recordBytes = 4 << 10
	maxLikely   = 16 << 10
	// maxExpectedKeys bounds the memory that is taken on a peer's word.
	maxExpectedKeys = 1 << 28
)

// change is what a frame did to the index and to the sums. One whose id no key can have only corrects the sums.
type change struct {
	id    uint64
	ref   ref
	delta uint64
}

func (c change) inIndex() bool { return c.id&maxTwins != 0 }

// summing is the owner's.
type summing struct {
	tree *sums.Tree
	// changes are those since the durable snapshot, unless that is bare. The tree has the first applied.
	changes []change
	applied int
	// owed are ids whose record in the snapshot a replay has replaced, and that is still in the sums.
	owed []uint64
	// stale are ids whose leaf must be added up afresh.
	stale []uint64
	// likely remembers likelySummand, which is slow, and is asked for each record of a leaf by each of the others.
	likely map[ref]uint64
	// larger takes the tree's place once it has all the hashes. It has those below grown.
	larger *sums.Tree
	grown  uint64

	bytes atomic.Int64
}

func (u *summing) use(tree *sums.Tree) {
	u.tree, u.larger = tree, nil
	u.bytes.Store(tree.Bytes())
}

func (u *summing) apply() {
	waiting := u.changes[u.applied:]
	for i, c := range waiting {
		if i+changesAhead < len(waiting) {
			u.tree.Prefetch(waiting[i+changesAhead].id)
		}
		u.tree.Add(c.id, c.delta)
		if u.larger != nil && c.id < u.grown {
			u.larger.Add(c.id, c.delta)
		}
	}
	u.applied = len(u.changes)
}

// forget drops the first changes, which no job may be reading.
func (u *summing) forget(count int, hurried bool) {
	u.apply()
	u.changes = slices.Delete(u.changes, 0, count)
	if !hurried && cap(u.changes) > 4*snapshotFrames && len(u.changes) < snapshotFrames {
		u.changes = slices.Clone(u.changes)
	}
	u.applied = len(u.changes)
}

func (u *summing) correct(id, delta uint64) {
	u.changes = append(u.changes, change{id: id &^ maxTwins, delta: delta})
}

// takeOut takes a record that a replay has replaced out of the sums, and returns its frame if that can be read.
func (s *Store) takeOut(id uint64, r ref) frame {
	c := found{id: id, ref: r}
	if c.read(s.segments.Load()) && c.frame != nil {
		s.sums.correct(id, -c.frame.summand(id))
	} else {
		s.sums.stale = append(s.sums.stale, id)
	}
	return c.frame
}

// payOwed does up to so many of the lookups that a replay put off.
func (s *Store) payOwed(count int) {
	u := &s.sums
	for ; count > 0 && len(u.owed) > 0; count-- {
		id := u.owed[0]
		r, err := s.index.Beneath(id)
		if err != nil {
			s.fail(err)
			return
		}
		if r != 0 {
			count -= len(s.takeOut(id, ref(r))) / recordBytes
		}
		u.owed = u.owed[1:]
	}
}

// settleSums brings the tree up to date, and reports whether it could.
func (s *Store) settleSums() (settled bool) {
	u := &s.sums
	if len(u.owed)+len(u.stale) > 0 {
		defer s.guard(debug.SetPanicOnFault(true))
		s.payOwed(math.MaxInt)
		for len(u.owed) == 0 && len(u.stale) > 0 {
			s.recountLeaf(u.stale[0])
			u.stale = u.stale[1:]
		}
	}
	u.apply()
	return len(u.owed) == 0 && s.sound()
}

// readLeaf adds up the records of an id's leaf, with the likely summand for those that have rotted, which it counts.
// It returns how much more the tree has.
func (s *Store) readLeaf(id uint64) (excess uint64, rotted int) {
	s.sums.apply()
	first, last := s.sums.tree.Leaf(id)
	excess = s.sums.tree.Sum(first, last)
	s.each(first, last, func(c found) bool {
		if c.lostSummand() {
			c.summand, rotted = s.likelySummand(&c), rotted+1
		}
		excess -= c.summand
		return true
	})
	return excess, rotted
}

func (s *Store) recountLeaf(id uint64) {
	if excess, _ := s.readLeaf(id); excess != 0 {
		s.sums.correct(id, -excess)
		s.sums.larger = nil // which of its leaves that concerns is not known
	}
}

// lostSummand reports a value whose frame no longer tells its summand.
func (c *found) lostSummand() bool { return c.frame == nil && c.ref != 0 && c.ref&refTombstone == 0 }

// likelySummand is what a rotted frame tells by its syndrome, for when the sums cannot. Without it a returning
// node could not see that it holds this very record, and would give up what may be the last good copy.
func (s *Store) likelySummand(c *found) uint64 {
	u := &s.sums
	summand, known := u.likely[c.ref]
	if known {
		return summand
	}
	summand = kv.UnknownSummand(hashOf(c.id))
	if f := c.segment.identify(c.ref.offset(), c.segment.used); f != nil && s.idOf(f) == c.id {
		summand = f.summand(c.id)
	}
	if u.likely == nil || len(u.likely) == maxLikely {
		u.likely = map[ref]uint64{}
	}
	u.likely[c.ref] = summand
	return summand
}

// summandOf is a record's part in the sums. That of a rotted value is what its leaf has beyond the other records.
func (s *Store) summandOf(c *found) uint64 {
	if !c.lostSummand() {
		return c.summand
	}
	s.settleSums()
	excess, rotted := s.readLeaf(c.id)
	if rotted > 1 {
		excess = 0
	}
	return s.likelySummand(c) + excess
}

// pinSummand is summandOf for a damaged record that is about to be replaced, which needs the sums to agree with it.
func (s *Store) pinSummand(c *found) {
	if !c.damaged {
		s.noteSound(c.id)
	}
	s.settleSums()
	if !c.lostSummand() {
		return
	}
	if _, rotted := s.readLeaf(c.id); rotted > 1 {
		s.recountLeaf(c.id)
	}
	c.summand = s.summandOf(c)
}

// keepSums is Maintain's part.
func (s *Store) keepSums() (more bool) {
	u, p := &s.sums, &s.snapshots
	if len(u.changes)-u.applied >= applyBatch {
		u.apply()
	}
	if p.durable.bare() && p.cut == nil {
		u.forget(len(u.changes), s.hurried)
	}
	if u.larger == nil {
		keys := s.keysToSum()
		depth := sums.DepthFor(keys)
		if s.hurried {
			// Growing reads every record, so a recovery does it before they come, or when it is long overdue.
			depth = sums.DepthFor(min(s.expected, maxExpectedKeys))
			if keys > s.expected/8 && !u.overdue(keys) {
				return false
			}
			depth = max(depth, sums.DepthFor(keys))
		}
		if depth <= u.tree.Depth() {
			return false
		}
		u.startGrowing(depth)
	}
	s.grow(growSliceRecords)
	return true
}

// keysToSum is no more than the log has room for, whatever a manifest has said.
func (s *Store) keysToSum() int64 {
	return min(s.totals.keys.Load(), s.segments.Load().fileBytes/frameHeaderBytes)
}

func (u *summing) overdue(keys int64) bool { return sums.DepthFor(keys/4) > u.tree.Depth() }

func (u *summing) startGrowing(depth int) {
	u.larger, u.grown = sums.New(depth), 0
	u.bytes.Store(u.tree.Bytes() + u.larger.Bytes())
}

// grow adds about so many records to the larger tree.
func (s *Store) grow(count int) {
	u := &s.sums
	if !s.settleSums() || u.larger == nil {
		return
	}
	done, previous := true, uint64(0)
	s.each(u.grown, math.MaxUint64, func(c found) bool {
		if count <= 0 && hashOf(c.id) != previous {
			u.grown, done = c.id&^(2*maxTwins-1), false
			return false
		}
		u.larger.Add(c.id, s.summandOf(&c))
		count, previous = count-1-len(c.frame)/recordBytes, hashOf(c.id)
		return true
	})
	if done && s.fault.Load() == nil {
		u.use(u.larger)
		s.snapshots.resummed = true
	}
}

// recount makes the sums anew from every record that the index has.
func (s *Store) recount(keys int64) {
	u := &s.sums
	u.use(sums.New(sums.DepthFor(keys)))
	u.applied, u.owed, u.stale = len(u.changes), nil, nil
	s.each(0, math.MaxUint64, func(c found) bool {
		if c.lostSummand() {
			c.summand = s.likelySummand(&c)
		}
		u.tree.Add(c.id, c.summand)
		return true
	})
	s.snapshots.resummed = true
}
