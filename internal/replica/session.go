package replica

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/kv/invariant"
	"github.com/healkv/heal/protocol"
)

// Session is one client's operations and its scope. A batch is Read, Submit and Finish;
// a PERSIST is Persist and FinishPersist.
type Session struct {
	// Number spreads sessions over the words that readers change. It decides nothing.
	Number uint32
	driver *Driver
	// pending counts the requests that shards hold. The last to finish calls done.
	pending atomic.Int32
	done    func()

	// instance is the one that has the current batch, ops, or nil if none served.
	instance *Instance
	ops      []kv.Op
	tally    tally
	// Between batches the workspace is nil, unless it is small.
	*workspace
	// groupOps is how many operations are routed, and their keys read, together.
	groupOps int

	scope scope
}

// scope is the shards written since the last PERSIST, all by one incarnation unless it is broken.
type scope struct {
	shards      uint64
	incarnation uint32
	broken      bool
}

// workspace is the memory for one batch. Sessions share workspaces through a pool, so an idle one holds little.
type workspace struct {
	routes   []route
	requests []protocol.Request
	shards   []sessionShard
	// waitingKeys is a Bloom filter of the batch's keys that go through a core.
	waitingKeys [128]uint64
}

type sessionShard struct {
	// reads are the local reads of one group, and readOps their places in the batch.
	reads     []*kv.Op
	readOps   []int
	requests  []*protocol.Request
	persistOp kv.Op
}

// keptOps is the largest batch whose workspace a session keeps. Larger ones hardly feel the cost of the pool.
const keptOps = 8

var workspaces = sync.Pool{New: func() any { return new(workspace) }}

// NewSession may be called from any thread. done is called, in some shard's step, when what a session waits for has ended.
func (d *Driver) NewSession(done func()) *Session {
	return &Session{driver: d, done: done, groupOps: 1}
}

// Read begins a batch, and answers the reads of valid keys. Those answers do not count before Submit.
func (s *Session) Read(ops []kv.Op) {
	s.ops, s.instance, s.tally = ops[:min(len(ops), kv.MaxBatch)], s.driver.Serving(), tally{}
	if s.instance == nil {
		for i := range s.ops {
			s.ops[i].Status = kv.Loading
		}
		return
	}
	s.takeWorkspace()
	s.route()
	s.ops = s.ops[:len(s.routes)]
}

// Submit hands the shards what Read could not answer, and reports whether Finish must wait for done.
func (s *Session) Submit() (waits bool) {
	// The lease is checked after the values were read. Without it, the cores ask all members.
	fresh := s.tally.local == 0 || s.instance.Leased()
	if s.tally.waiting == 0 && fresh {
		return false
	}
	s.requests = slices.Grow(s.requests[:0], len(s.ops))
	for i, r := range s.routes {
		if r.way > readLocally || r.way == readLocally && !fresh {
			s.queue(int(r.shard), protocol.Request{Op: &s.ops[i], Ordered: r.way == inOrder})
		}
	}
	s.handOver()
	return true
}

// Finish returns how many operations the batch took on, at least one, and how many of them read.
func (s *Session) Finish() (ended, reads int) {
	ended, reads = len(s.ops), s.tally.local
	if s.tally.waiting > 0 {
		for i, r := range s.routes {
			if op := &s.ops[i]; !op.IsRead() {
				s.extendScope(r.shard, op)
			} else if r.way > readLocally {
				reads++
			}
		}
	}
	s.returnWorkspace()
	return ended, reads
}

func (s *Session) extendScope(shard uint8, op *kv.Op) {
	if op.Status == kv.Indeterminate {
		s.scope.broken = true
	}
	// Under these models an acknowledged write is durable everywhere already.
	if model := s.driver.config.Model; op.Status != kv.OK || !op.Wrote || model == protocol.Synch || model == protocol.Strict {
		return
	}
	if s.scope.shards != 0 && s.scope.incarnation != s.instance.incarnation {
		s.scope.broken = true
	}
	s.scope.shards |= 1 << shard
	s.scope.incarnation = s.instance.incarnation
}

// Persist closes the scope, and reports whether FinishPersist must wait for done.
func (s *Session) Persist() (waits bool) {
	if s.scope.shards == 0 {
		return false
	}
	in := s.driver.Serving()
	if in == nil || in.incarnation != s.scope.incarnation {
		s.scope.broken = true
		return false
	}
	s.instance = in
	s.takeWorkspace()
	s.requests = slices.Grow(s.requests[:0], len(s.shards))
	for i := range s.shards {
		if s.scope.shards&(1<<i) != 0 {
			s.queue(i, protocol.Request{Op: &s.shards[i].persistOp, Persist: true})
		}
	}
	s.handOver()
	return true
}

// FinishPersist returns OK if every write of the scope is durable on every member, and otherwise Indeterminate.
func (s *Session) FinishPersist() kv.Status {
	failed := s.scope.broken ||
		s.instance != nil && slices.ContainsFunc(s.requests, func(r protocol.Request) bool { return r.Op.Status != kv.OK })
	s.scope = scope{}
	s.returnWorkspace()
	if failed {
		return kv.Indeterminate
	}
	return kv.OK
}

// queue needs room in s.requests, since the cores hold pointers into it.
func (s *Session) queue(shard int, request protocol.Request) {
	request.Owner = s
	s.requests = append(s.requests, request)
	s.shards[shard].requests = append(s.shards[shard].requests, &s.requests[len(s.requests)-1])
}

func (s *Session) handOver() {
	s.pending.Store(int32(len(s.requests)))
	for i := range s.shards {
		if shard := &s.shards[i]; len(shard.requests) > 0 {
			s.instance.shards[i].host.Submit(shard.requests)
			shard.requests = shard.requests[:0]
		}
	}
}

// Finished implements protocol.Owner.
func (s *Session) Finished(*protocol.Request) {
	if s.pending.Add(-1) == 0 {
		s.done()
	}
}

func (s *Session) takeWorkspace() {
	if s.workspace != nil {
		return
	}
	s.workspace = workspaces.Get().(*workspace)
	if shards := len(s.driver.volumes); len(s.shards) != shards {
		s.shards = make([]sessionShard, shards)
	}
}

// returnWorkspace lets go of the caller's buffers, and of an instance that may be over.
func (s *Session) returnWorkspace() {
	if pending := s.pending.Load(); pending != 0 {
		invariant.Failf("a session goes on while the cores hold %d of its requests", pending)
	}
	s.ops, s.instance = nil, nil
	if s.workspace == nil {
		return
	}
	clear(s.requests)
	s.requests = s.requests[:0]
	if max(cap(s.routes), cap(s.requests)) > keptOps {
		workspaces.Put(s.workspace)
		s.workspace = nil
	}
}
