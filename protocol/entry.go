package protocol

import (
	"bytes"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/healkv/heal/internal/kv"
)

// maxFreeEntries bounds what a burst of waiting requests leaves behind.
const maxFreeEntries = 16 << 10

// entry is the state of a key that is invalid or that requests wait for. A key
// without one is valid.
type entry struct {
	hash  uint64
	chain *entry // the next entry of its bucket, or the next free one
	key   []byte
	// shortKey is where key is if it fits, which saves a cache miss.
	shortKey [24]byte
	// freeBehind counts the free entries that chain leads to.
	freeBehind int

	// The list that the entry is on: Core.invalid if invalid, else Core.parked, or none.
	previous, next *entry
	parked         bool

	invalid   bool
	timestamp kv.Timestamp // of the current record
	// since is where the log ended when the key was last valid.
	since   kv.Position
	ackVal  timeout
	driving *write // set while this node collects ACKs for the current record

	readers queue // need only the next valid value
	waiting queue // run in order
	// outranked is the requests of this node's write that a newer record overtook.
	outranked  queue
	absorbable bool // of that write

	// turn is the node that writes next, until turnEnds; 0 means anyone.
	turn     uint8
	turnEnds time.Duration
}

// entryList keeps entries in the order of their arrival.
type entryList struct {
	head, tail *entry
}

func (l *entryList) push(e *entry) {
	e.previous, e.next = l.tail, nil
	if l.tail == nil {
		l.head = e
	} else {
		l.tail.next = e
	}
	l.tail = e
}

func (l *entryList) remove(e *entry) {
	if e.previous == nil {
		l.head = e.next
	} else {
		e.previous.next = e.next
	}
	if e.next == nil {
		l.tail = e.previous
	} else {
		e.next.previous = e.previous
	}
	e.previous, e.next = nil, nil
}

// entryTable is a chained hash table. A map would hash each key's hash again, three times a write.
type entryTable struct {
	buckets []*entry
	count   int
}

func (t *entryTable) bucket(hash uint64) **entry { return &t.buckets[hash&uint64(len(t.buckets)-1)] }

func (t *entryTable) add(e *entry) {
	t.count++
	if 2*t.count > len(t.buckets) {
		old := t.buckets
		t.buckets = make([]*entry, 2*len(old))
		for _, moving := range old {
			for moving != nil {
				next := moving.chain
				t.link(moving)
				moving = next
			}
		}
	}
	t.link(e)
}

func (t *entryTable) link(e *entry) {
	head := t.bucket(e.hash)
	e.chain, *head = *head, e
}

func (t *entryTable) remove(e *entry) {
	at := t.bucket(e.hash)
	for *at != e {
		at = &(*at).chain
	}
	*at = e.chain
	t.count--
}

func (c *Core) hash(key []byte) uint64 { return xxh3.HashSeed(key, c.config.Seed) }

// find returns the key's entry, or nil, and the key's hash.
func (c *Core) find(key []byte) (*entry, uint64) {
	hash := c.hash(key)
	e := *c.entries.bucket(hash)
	for e != nil && (e.hash != hash || !bytes.Equal(e.key, key)) {
		e = e.chain
	}
	return e, hash
}

// entry returns the key's entry, making one if need be.
func (c *Core) entry(key []byte) *entry {
	e, hash := c.find(key)
	if e != nil {
		return e
	}
	e = c.freeEntries
	if e != nil {
		c.freeEntries, e.freeBehind = e.chain, 0
	} else {
		e = new(entry)
		e.key = e.shortKey[:0]
	}
	e.key, e.hash = append(e.key[:0], key...), hash
	c.entries.add(e)
	return e
}

// release frees a valid entry on which nothing waits.
func (c *Core) release(e *entry) {
	c.unpark(e)
	c.entries.remove(e)
	*e = entry{key: e.key[:0], chain: c.freeEntries}
	if e.chain != nil {
		e.freeBehind = e.chain.freeBehind + 1
	}
	if e.freeBehind < maxFreeEntries {
		c.freeEntries = e
	}
}

// park keeps a valid entry until a turn ends, the window has room or its record is mended.
func (c *Core) park(e *entry) {
	if !e.parked {
		e.parked = true
		c.parked.push(e)
	}
	if e.turn != 0 {
		c.wakeAt(e.turnEnds)
	}
}

func (c *Core) unpark(e *entry) {
	if e.parked {
		e.parked = false
		c.parked.remove(e)
	}
}

// invalidate notes that the key's current record, which has this timestamp, awaits its VAL.
func (c *Core) invalidate(e *entry, timestamp kv.Timestamp) {
	c.unpark(e)
	if !e.invalid {
		e.invalid, e.since = true, c.appended
		c.invalid.push(e)
	}
	e.timestamp, e.turn = timestamp, 0
	c.arm(&e.ackVal)
}
