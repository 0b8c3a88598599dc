package node

import (
	"slices"
	"sync/atomic"

	"github.com/zeebo/xxh3"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/store"
	"github.com/healkv/heal/protocol"
)

// One Do stops at either bound, so that its results hold bounded memory.
const (
	resultBytes  = 1 << 20
	waitingReads = 64
)

// session is one client's operations and its scope.
type session struct {
	node *Node
	// pending counts the requests that cores hold. The last to finish raises done.
	pending atomic.Int32
	done    chan struct{}
	reads   *atomic.Uint64

	routes   []route
	requests []protocol.Request
	shards   []sessionShard
	// written is a Bloom filter of the keys written so far in one Do.
	written [64]uint64

	// The scope: the shards written since the last Persist, all by one incarnation unless it is broken.
	scopeShards      uint64
	scopeIncarnation uint32
	scopeBroken      bool
	persistOps       []kv.Op
}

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
	afterWrites // a read behind a write of its key
)

type sessionShard struct {
	pin      store.Pin
	pinned   bool
	requests []*protocol.Request
}

// NewSession implements kv.Backend.
func (n *Node) NewSession() kv.Session {
	return &session{node: n, reads: n.history.readCounter(), done: make(chan struct{}, 1), shards: make([]sessionShard, n.config.Shards)}
}

func (s *session) Close() {}

func (s *session) Finished(*protocol.Request) {
	if s.pending.Add(-1) == 0 {
		s.done <- struct{}{}
	}
}

func (s *session) Do(ops []kv.Op) int {
	ops = ops[:min(len(ops), kv.MaxBatch)]
	l := s.node.serving.Load()
	if l == nil {
		for i := range ops {
			ops[i].Status = kv.Loading
		}
		return len(ops)
	}
	local, waiting := s.readLocally(l, ops)
	ops = ops[:len(s.routes)]
	// The lease is checked after the values were read. Without it, the cores ask all members.
	fresh := local == 0 || l.leased()
	if waiting == 0 && fresh {
		s.reads.Add(uint64(local))
		return len(ops)
	}
	s.requests = slices.Grow(s.requests[:0], len(ops))
	for i, r := range s.routes {
		if r.way > readLocally || r.way == readLocally && !fresh {
			s.queue(int(r.shard), protocol.Request{Op: &ops[i], Ordered: r.way == afterWrites})
		}
	}
	s.run(l)
	for i, r := range s.routes {
		if op := &ops[i]; !op.IsRead() {
			s.extendScope(l, r.shard, op)
		} else if r.way > readLocally {
			local++
		}
	}
	s.reads.Add(uint64(local))
	return len(ops)
}

// readLocally answers the reads of valid keys, and finds the way of each operation that it takes on.
func (s *session) readLocally(l *life, ops []kv.Op) (local, waiting int) {
	s.routes = s.routes[:0]
	bytes, reads, wrote := 0, 0, false
	for i := 0; i < len(ops) && bytes < resultBytes && reads < waitingReads; i++ {
		op := &ops[i]
		r := route{shard: shardOf(op.Key, len(l.shards)), way: throughCore}
		st := l.shards[r.shard].store
		switch {
		case !op.IsRead() && op.Kind != kv.Delete && st.Low():
			op.Status, r.way = kv.NoSpace, refused
		case !op.IsRead():
			if !wrote {
				s.written, wrote = [len(s.written)]uint64{}, true
			}
			word, bit := s.filter(op.Key)
			*word |= bit
		case wrote && s.mayHaveWritten(op.Key):
			r.way = afterWrites
		case s.read(st, &s.shards[r.shard], op):
			r.way, local, bytes = readLocally, local+1, bytes+len(op.Result)
		}
		if r.way > readLocally {
			if waiting++; op.Kind == kv.Get || op.ReturnOld {
				reads++
			}
		}
		s.routes = append(s.routes, r)
	}
	for i := range s.shards {
		if shard := &s.shards[i]; shard.pinned {
			l.shards[i].store.EndRead(shard.pin)
			shard.pinned = false
		}
	}
	return local, waiting
}

func (s *session) filter(key []byte) (*uint64, uint64) {
	hash := xxh3.Hash(key)
	return &s.written[hash>>6%uint64(len(s.written))], 1 << (hash & 63)
}

func (s *session) mayHaveWritten(key []byte) bool {
	word, bit := s.filter(key)
	return *word&bit != 0
}

// read reports false if the core must answer instead.
func (s *session) read(st *store.Store, shard *sessionShard, op *kv.Op) bool {
	if !shard.pinned {
		if shard.pin, shard.pinned = st.BeginRead(); !shard.pinned {
			return false
		}
	}
	var state store.ReadState
	if op.Result, state = st.Read(op.Key, op.Result[:0]); op.Kind == kv.Exists {
		op.Result = op.Result[:0]
	}
	op.Status, op.Found, op.Wrote, op.Number = kv.OK, state == store.Present, false, 0
	return state == store.Present || state == store.Absent
}

// queue needs room in s.requests, since the cores hold pointers into it.
func (s *session) queue(shard int, request protocol.Request) {
	request.Owner = s
	s.requests = append(s.requests, request)
	s.shards[shard].requests = append(s.shards[shard].requests, &s.requests[len(s.requests)-1])
}

// run submits what was queued, and waits for all of it.
func (s *session) run(l *life) {
	s.pending.Store(int32(len(s.requests)))
	for i := range s.shards {
		if shard := &s.shards[i]; len(shard.requests) > 0 {
			l.shards[i].submit(shard.requests)
			shard.requests = shard.requests[:0]
		}
	}
	<-s.done
}

func (s *session) extendScope(l *life, shard uint8, op *kv.Op) {
	if op.Status == kv.Indeterminate {
		s.scopeBroken = true
	}
	// Under these models an acknowledged write is durable everywhere already.
	if model := s.node.model; op.Status != kv.OK || !op.Wrote || model == protocol.Synch || model == protocol.Strict {
		return
	}
	s.scopeBroken = s.scopeBroken || s.scopeShards != 0 && s.scopeIncarnation != l.incarnation
	s.scopeShards, s.scopeIncarnation = s.scopeShards|1<<shard, l.incarnation
}

func (s *session) Persist() kv.Status {
	shards, status := s.scopeShards, kv.OK
	if s.scopeBroken {
		status = kv.Indeterminate
	}
	s.scopeShards, s.scopeBroken = 0, false
	if shards == 0 {
		return status
	}
	l := s.node.serving.Load()
	if l == nil || l.incarnation != s.scopeIncarnation {
		return kv.Indeterminate
	}
	if s.persistOps == nil {
		s.persistOps = make([]kv.Op, len(s.shards))
	}
	s.requests = slices.Grow(s.requests[:0], len(s.shards))
	for i := range s.shards {
		if shards&(1<<i) != 0 {
			s.queue(i, protocol.Request{Op: &s.persistOps[i], Persist: true})
		}
	}
	s.run(l)
	for i := range s.requests {
		if s.requests[i].Op.Status != kv.OK {
			status = kv.Indeterminate
		}
	}
	return status
}
