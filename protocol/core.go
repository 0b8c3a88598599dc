// Package protocol is heal's replication protocol as a pure state machine: INV,
// ACK and VAL after Hermes, under the five persistency models of MINOS.
//
// A write starts only on a valid key, so the valid records of a key form one
// chain, and of the writes that race from one base only the highest is validated.
//
// The package serves the heal binary. Its signatures use internal types.
package protocol

import (
	"math"
	"time"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/membership"
)

// Never is the deadline of a core that waits for nothing.
const Never = time.Duration(math.MaxInt64)

// Config is fixed for the life of a Core.
type Config struct {
	Node        uint8
	Model       Model
	MinReplicas int
	// Timeout is the least INV-ACK and ACK-VAL timeout.
	Timeout          time.Duration
	FlushInterval    time.Duration
	SettleInterval   time.Duration
	RequestTimeout   time.Duration
	UnreachableAfter time.Duration
	// WindowBytes bounds the writes that this node has in flight.
	WindowBytes int
	// Seed keeps clients from choosing keys that collide.
	Seed uint64
}

// Frame is a batch of messages for one node.
type Frame struct {
	To    uint8
	Bytes []byte
}

// Effects is what a Core asks of its caller. It holds until the next call of the
// Core. Nothing in it waits for a flush: what must, the Core holds back until
// Flushed. The caller drops all of it if the log has latched a fault.
type Effects struct {
	// Frames may be lost, repeated or reordered.
	Frames []Frame
	Done   []*Request
	// Flush asks for the log to be flushed, and Flushed to be called.
	Flush bool
	// Deadline is when to call Tick, at the latest.
	Deadline time.Duration
}

// Counters count a Core's work.
type Counters struct {
	Writes, Resends, Replays, Retries, Messages uint64
}

// Core is one shard of one incarnation of a node. Times are readings of one
// monotonic clock. A new field that holds state belongs in Fingerprint too.
type Core struct {
	config      Config
	rules       rules
	log         kv.Log
	incarnation uint32
	now, wake   time.Duration
	roundTrip   time.Duration
	// expiry is at most the earliest deadline of any request.
	expiry time.Duration

	membership *membership.Membership
	everyone   membership.Set // all participants, this node too
	members    int
	serving    bool
	peers      []peer
	// ahead is the peers heard from in an epoch that this node has not reached.
	ahead      membership.Set
	aheadEpoch uint32

	// maxVersion is at least every version that this node has held, so a write to an
	// absent key outranks a tombstone that was reclaimed here.
	maxVersion uint64
	durability

	entries         entryTable
	freeEntries     *entry
	invalid, parked entryList

	writes      []*write
	freeWrites  []uint32
	windowBytes int

	// lost is the hashes, in order, of the damaged records of which no member has a good copy in this epoch.
	lost []uint64

	rounds  [roundKinds]round
	replays replayState
	settling

	// unconfirmed is the reads of this step, which need the lease.
	unconfirmed queue
	done        []*Request
	effects     Effects
	counters    Counters

	// Scratch space, so that the hot path allocates nothing.
	stored          kv.Stored
	fresh           kv.Record
	parsed          []message
	keys, validated [][]byte
	// touched takes what is read only to bring it into the cache.
	touched uint64
	number  [2][24]byte
}

// New returns the core of a node that m has just admitted. The log is durable up to flushed.
func New(config Config, log kv.Log, m *membership.Membership, maxVersion uint64, flushed kv.Position, now time.Duration) *Core {
	c := &Core{
		config: config, rules: models[config.Model], log: log, maxVersion: maxVersion, now: now, wake: Never, expiry: Never,
		incarnation: m.Find(config.Node).Incarnation,
		entries:     entryTable{buckets: make([]*entry, 2)},
		durability:  durability{appended: log.End(), durable: flushed, flushDue: Never},
		settling:    settling{settleDue: Never},
	}
	c.Require(log.End())
	c.Install(m)
	return c
}

// Submit takes a request on.
func (c *Core) Submit(r *Request) {
	r.deadline, r.losses = c.now+c.config.RequestTimeout, 0
	c.expiry = min(c.expiry, r.deadline)
	c.wakeAt(r.deadline)
	switch {
	case !c.serving:
		c.fail(r, kv.Loading)
	case r.Persist:
		r.Op.Status = kv.OK
		c.join(persistRound, r)
	default:
		e := c.entry(r.Op.Key)
		if r.Op.IsRead() && !r.Ordered {
			e.readers.push(r)
		} else {
			e.waiting.push(r)
		}
		if !e.invalid {
			c.advance(e)
		}
	}
}

// Receive applies a frame. It returns an error only for one that is malformed.
func (c *Core) Receive(frame []byte) error {
	reader := kv.NewReader(frame)
	h := readHeader(&reader)
	if err := reader.Err(); err != nil {
		return err
	}
	if h.epoch != c.membership.Epoch {
		c.heardElsewhere(h)
		return nil
	}
	// Dropping late frames makes each round a fence: once a peer has answered one,
	// nothing that it sent earlier can bring back a key whose tombstone was reclaimed.
	p := c.peer(h.sender)
	if p == nil || h.sequence <= p.received {
		return nil
	}
	p.received = h.sequence
	if !p.met {
		p.met = true
		c.Reconnected(p.id)
	}
	for reader.More() {
		messages := c.parse(&reader)
		for i := range messages {
			c.dispatch(p, &messages[i])
		}
	}
	c.resumeParked()
	return reader.Err()
}

func (c *Core) dispatch(p *peer, m *message) {
	switch m.kind {
	case invMessage:
		c.onInv(p, m)
	case ackMessage:
		p.suspect = false // a ping may be stuck behind the very INVs that it is answering
		c.onAck(p.id, m.id, m.flags)
	case valMessage:
		c.onVal(m.record.Key, m.record.Timestamp, m.turn)
	case askMessage:
		c.onAsk(p, m)
	case recordMessage:
		c.Adopt(&m.record, false)
	case roundMessage:
		c.onRound(p.id, m.round, m.id)
	case roundAckMessage:
		p.suspect = false
		c.onRoundAck(p.id, m.round, m.id, m.progress)
	}
}

// Drain ends a step. leased says whether the lease holds now, after the step's reads.
func (c *Core) Drain(leased func() bool) *Effects {
	if !c.unconfirmed.empty() && leased() {
		for r := c.unconfirmed.pop(); r != nil; r = c.unconfirmed.pop() {
			c.finish(r)
		}
	} else {
		c.rounds[confirmRound].later.take(&c.unconfirmed)
	}
	c.startRounds()

	out := &c.effects
	out.Frames = out.Frames[:0]
	for i := range c.peers {
		out.Frames = c.peers[i].takeFrames(out.Frames)
	}
	clear(out.Done)
	out.Done, c.done = c.done, out.Done[:0]
	out.Flush, out.Deadline = c.urgent > c.durable, c.wake
	return out
}

// Counters returns the work done so far.
func (c *Core) Counters() Counters { return c.counters }

// MaxVersion is at least the version of every record that this node has held.
func (c *Core) MaxVersion() uint64 { return c.maxVersion }

// RaiseMaxVersion takes over a buddy's max version, for the tombstones that it has reclaimed.
func (c *Core) RaiseMaxVersion(maxVersion uint64) { c.maxVersion = max(c.maxVersion, maxVersion) }

// Quiet reports whether every key is valid, and all that was given to Replay is durable everywhere.
func (c *Core) Quiet() bool { return c.invalid.head == nil && c.replays == replaysDurable }
