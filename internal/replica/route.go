package replica

// The first pass over a batch, on the client's thread: reads of valid keys are
// answered, and every other operation is given its way through a core.

import (
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/healkv/heal/internal/kv"
)

// maxGroupOps is how many keys' cache misses can usefully overlap.
const maxGroupOps = 32

// A batch stops at either bound, so that its results seldom need more than their Memory has.
const (
	resultBytes  = 1 << 20
	waitingReads = 64
)

// route is how one operation of a batch gets its answer.
type route struct {
	shard uint8
	way   way
}

type way uint8

const (
	refused     way = iota
	readLocally     // and needs only the lease
	throughCore
	inOrder // a read behind another operation on its key that goes through the core
)

// tally counts one batch.
type tally struct {
	local, waiting, waitingReads, bytes int
	// stalled is set once a read has found its key invalid.
	stalled bool
	// end is the length at which the batch stops, once a read has found no room for its value.
	end int
}

// wait notes an operation that goes through a core, which later ones on its key must not overtake.
func (s *Session) wait(op *kv.Op) {
	t := &s.tally
	if t.waiting == 0 {
		s.waitingKeys = [len(s.waitingKeys)]uint64{}
	}
	word, bit := s.filter(op.Key)
	*word |= bit
	t.waiting++
	if op.ReturnsValue() {
		t.waitingReads++
	}
}

// route fills s.routes for as many operations as it takes on. It reads in groups,
// whose cache misses overlap.
func (s *Session) route() {
	ops, shards, t := s.ops, s.instance.shards, &s.tally
	s.routes = slices.Grow(s.routes[:0], len(ops))
	for len(s.routes) < len(ops) && t.bytes < resultBytes && t.waitingReads < waitingReads {
		before, first := t.bytes, len(s.routes)
		s.routes = s.routes[:min(len(ops), first+s.groupOps)]
		for i := first; i < len(s.routes); i++ {
			op := &ops[i]
			r := route{shard: ShardOf(op.Key, len(shards)), way: throughCore}
			switch {
			case op.IsRead() && (t.waiting == 0 || !s.mayWait(op.Key)):
				shard := &s.shards[r.shard]
				r.way = readLocally
				shard.readOps = append(shard.readOps, i)
				shard.reads = append(shard.reads, op)
			case op.IsRead():
				r.way = inOrder
			case op.Kind != kv.Delete && shards[r.shard].store.Low():
				op.Status, r.way = kv.NoSpace, refused
			}
			s.routes[i] = r
			if r.way > readLocally {
				s.wait(op)
			}
		}
		for i := range s.shards {
			if len(s.shards[i].reads) > 0 {
				s.readGroup(shards[i].store, &s.shards[i])
			}
		}
		if t.end > 0 {
			s.routes, s.groupOps = s.routes[:t.end], 1
			t.local, t.waiting = countWays(s.routes)
			return
		}
		// Groups stay small while values are large, so that one cannot overshoot resultBytes by much.
		s.groupOps = min(2*s.groupOps, maxGroupOps)
		if t.bytes-before > resultBytes/4 {
			s.groupOps = 1
		}
	}
}

func countWays(routes []route) (local, waiting int) {
	for _, r := range routes {
		if r.way == readLocally {
			local++
		} else if r.way > readLocally {
			waiting++
		}
	}
	return local, waiting
}

func (s *Session) readGroup(store Store, shard *sessionShard) {
	t := &s.tally
	store.Read(s.Number, shard.reads)
	for n, op := range shard.reads {
		switch at := shard.readOps[n]; {
		case op.Status == kv.TryAgain || t.stalled && s.mayWait(op.Key):
			s.routes[at].way, t.stalled = throughCore, true
			s.wait(op)
		case op.Status == kv.OK:
			t.local, t.bytes = t.local+1, t.bytes+len(op.Result)
		case t.end == 0 || at < t.end:
			t.end = at + 1
		}
	}
	clear(shard.reads) // a pooled workspace must not keep the batch's buffers alive
	shard.reads, shard.readOps = shard.reads[:0], shard.readOps[:0]
}

func (s *Session) filter(key []byte) (*uint64, uint64) {
	hash := xxh3.Hash(key)
	return &s.waitingKeys[hash>>6%uint64(len(s.waitingKeys))], 1 << (hash & 63)
}

func (s *Session) mayWait(key []byte) bool {
	word, bit := s.filter(key)
	return *word&bit != 0
}
