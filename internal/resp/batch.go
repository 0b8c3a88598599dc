package resp

import (
	"strconv"
	"sync"
	"unsafe"

	"github.com/healkv/heal/internal/kv"
)

const (
	// A new batch has room for so much, which is within includedBytes.
	minArguments = 16
	minOps       = 4
	minOutBytes  = 2 << 10

	maxKeptArguments = 1024
	// argumentBytes allows for what a command keeps about each of its arguments.
	argumentBytes = int(unsafe.Sizeof([]byte{})) + 8
	// opBytes allows for what the session and a core keep about an operation that waits.
	opBytes = int(unsafe.Sizeof(kv.Op{})+unsafe.Sizeof(slot{})) + 384
)

// A form is the shape of the reply to an operation.
type form uint8

const (
	formValue   form = iota // the value or null
	formStored              // OK or null
	formWrote               // 1 or 0
	formNumber              // the counter
	formElement             // one value in an array
	formCount               // one key of a count
)

// A slot ties an operation to its command: it is for key number index, out of keys.
type slot struct {
	form        form
	index, keys int32
}

// A batch is the working memory for the commands of one read. Connections share
// batches through a pool, so an idle one holds none.
type batch struct {
	args  [][]byte
	ops   []kv.Op
	slots []slot
	// extraBytes is held for the commands in progress: the cores' copies of keys, or a page of SCAN.
	extraBytes int
	onlyReads  bool
	out        []byte
	flushes    int
	tally      tally

	resultMutex sync.Mutex // for Grow, which several cores may call during one Do
	resultBytes int        // the room in the Results of all ops, in use or not
}

// A tally follows a command on several keys, which may span several calls of Do.
type tally struct {
	start, flushes int // where its reply starts in out, if nothing was flushed since
	count          int64
	wrote          bool
	failure        kv.Status
	message        string // of the failure
	collapsed      bool   // the reply is one error, so further elements are dropped
}

var batches = sync.Pool{New: func() any { return newBatch() }}

func newBatch() *batch {
	return &batch{
		args: make([][]byte, 0, minArguments), ops: make([]kv.Op, 0, minOps), slots: make([]slot, 0, minOps),
		out: make([]byte, 0, minOutBytes), onlyReads: true,
	}
}

// takeBatch prefers a batch that has grown already, if there is memory to spare.
func (c *conn) takeBatch() {
	c.batch = batches.Get().(*batch)
	if c.footprint() > includedBytes && c.server.budget.tight() || !c.tryReserve(0, forInput) {
		c.dropSpareResults()
		c.batch = newBatch()
		c.settle()
	}
}

func (c *conn) returnBatch() {
	if cap(c.args) > maxKeptArguments {
		c.args = make([][]byte, 0, minArguments)
	}
	c.flushes = 0
	batches.Put(c.batch)
	c.batch = nil
}

func (b *batch) footprint() int {
	return b.resultBytes + b.extraBytes + cap(b.out) + cap(b.ops)*opBytes + cap(b.args)*argumentBytes
}

func (c *conn) growArguments(count int) {
	count = min(max(count, 2*cap(c.args)), maxArguments)
	if !c.tryReserve(count*argumentBytes, forReply) {
		c.run()
	}
	if c.reserve(count*argumentBytes, forReply) {
		c.server.budget.noteAllocation()
		c.args = make([][]byte, 0, count)
	}
}

// growOps doubles the room for operations, unless that is not allowed.
func (c *conn) growOps() bool {
	n := cap(c.ops)
	if n >= kv.MaxBatch || !c.tryReserve(n*opBytes, forReply) {
		return false
	}
	c.ops = append(make([]kv.Op, 0, 2*n), c.ops...)
	return true
}

// enqueue adds an operation, for the caller to complete. It runs with the rest of the batch.
func (c *conn) enqueue(kind kv.Kind, key []byte, s slot) *kv.Op {
	if len(c.ops) == cap(c.ops) && !c.growOps() {
		c.run()
	}
	c.ops = c.ops[:len(c.ops)+1]
	c.slots = append(c.slots, s)
	op := &c.ops[len(c.ops)-1]
	op.Kind, op.Key, op.Memory = kind, key, c
	c.extraBytes += len(key)
	c.onlyReads = c.onlyReads && op.IsRead()
	return op
}

// run executes and answers the queued operations. Whatever else replies calls it first, to keep the order.
func (c *conn) run() {
	b := c.batch
	if len(b.ops) == 0 {
		return
	}
	done := 0
	for done < len(b.ops) && !c.broken {
		ended := c.do(b.ops[done:])
		for i := range ended {
			if ended[i].Status == kv.NoRoom && !c.broken {
				c.repeat(ended[i:])
			}
			c.answer(&ended[i], b.slots[done+i])
			c.recycle(&ended[i])
		}
		done += len(ended)
	}
	for i := done; i < len(b.ops); i++ {
		c.recycle(&b.ops[i])
	}
	b.ops, b.slots, b.extraBytes, b.onlyReads = b.ops[:0], b.slots[:0], 0, true
}

func (c *conn) openSession() kv.Session {
	if c.session == nil {
		c.session = c.server.backend.NewSession()
	}
	return c.session
}

func (c *conn) answer(op *kv.Op, s slot) {
	if s.index == 0 && s.form >= formElement {
		c.tally = tally{start: len(c.out), flushes: c.flushes}
	}
	switch {
	case s.form == formElement:
		c.answerElement(op, s)
	case s.form == formCount:
		c.answerCount(op, s)
	case op.Status != kv.OK:
		c.writeError(failureOf(op))
	case s.form == formNumber:
		c.writeInt(op.Number)
	case s.form == formWrote && op.Wrote:
		c.writeInt(1)
	case s.form == formWrote:
		c.writeInt(0)
	case s.form == formStored && op.Wrote:
		c.writeOK()
	case s.form == formValue && op.Found:
		c.writeBulk(op.Result)
	default:
		c.writeNull()
	}
	c.flushIfFull()
}

// answerElement fails the whole array if none of it has been sent, and else the one element.
func (c *conn) answerElement(op *kv.Op, s slot) {
	if s.index == 0 {
		c.writeArray(int(s.keys))
	}
	switch t := &c.tally; {
	case t.collapsed:
	case op.Status != kv.OK:
		if t.flushes == c.flushes {
			c.out, t.collapsed = c.out[:t.start], true
		}
		c.writeError(failureOf(op))
	case op.Found:
		c.writeBulk(op.Result)
	default:
		c.writeNull()
	}
}

func (c *conn) answerCount(op *kv.Op, s slot) {
	t := &c.tally
	if op.Status == kv.OK && op.Found {
		t.count++
		t.wrote = t.wrote || op.Wrote
	} else if op.Status != kv.OK && t.failure != kv.Indeterminate {
		t.failure, t.message = op.Status, failureOf(op)
	}
	switch {
	case s.index+1 < s.keys:
	case t.failure == kv.OK:
		c.writeInt(t.count)
	case t.wrote:
		c.writeError("INDETERMINATE some of the keys were deleted, and the others may not have been")
	default:
		c.writeError(t.message)
	}
}

func failureOf(op *kv.Op) string {
	if op.Status != kv.Damaged {
		return statusErrors[op.Status]
	}
	return "ERR the record of key " + strconv.Quote(string(op.Key)) + " is damaged, and no member has a good copy; nothing was applied; " +
		"start a node that may have one, or SET or DEL the key"
}

var statusErrors = [...]string{
	kv.Loading:       "LOADING this node is starting or recovering; nothing was applied, so try again or use another node",
	kv.TryAgain:      "TRYAGAIN the command lost to other writes or could not start in time; nothing was applied",
	kv.ClusterDown:   "CLUSTERDOWN too few members can be reached; nothing was applied; see heal status",
	kv.NoSpace:       "TRYAGAIN no space is left for this node's store; nothing was applied; writes resume once there is room; see heal status",
	kv.NotInteger:    errNotInteger,
	kv.Overflow:      "ERR increment or decrement would overflow",
	kv.Indeterminate: "INDETERMINATE the write may or may not take effect; read the key to find out",
	kv.NoRoom:        "TRYAGAIN the memory for clients' replies ran out while the command waited; nothing was applied",
	kv.Damaged:       "ERR a record is damaged, and no member has a good copy; nothing was applied; see heal check",
	kv.Crowded:       "ERR two other keys have the same hash as this one, and a third is refused; nothing was applied; use another key",
	kv.BadCursor:     "ERR invalid cursor: this cluster did not give it, or this node keeps its keys in another order; start again with SCAN 0, and stay on one node",
}
