package node

// Commands over all keys. They see a member's table, but not at one instant.

import (
	"cmp"
	"encoding/binary"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/healkv/heal/internal/clock"
	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/store"
)

// A client's cursor has 53 bits, since some clients keep it in a JavaScript number:
//
//	+----------+---------+-----------------------+
//	| check:24 | shard:6 | the store's cursor:23 |
//	+----------+---------+-----------------------+
//	           |<--------- position ------------>|
//
// The stores of a cluster share one order of keys, but for those of the first release. The check ties a position to its order.
const (
	shardShift   = store.KeyCursorBits
	positionBits = shardShift + 6
	checkBits    = 53 - positionBits
)

// digestBatch is how many records are hashed under one pin.
const digestBatch = 4096

// A walk looks this often at the damaged records that it waits for, and at so many of them in one step.
const (
	mendPoll      = time.Millisecond
	mendedPerStep = 256
)

// serving returns the instance that takes clients, or nil.
func (n *Node) serving() *instance {
	if in := n.instance.Load(); in != nil && in.serving() {
		return in
	}
	return nil
}

// vouch reports whether what was read from the instance's stores came from a complete, current member.
func (n *Node) vouch(in *instance) kv.Status {
	for _, s := range in.shards {
		if s.store.Load().Err() != nil {
			return kv.Loading
		}
	}
	if in.driver.Leased() {
		return kv.OK
	}
	probe := []kv.Op{{Kind: kv.Exists}}
	n.NewSession().Do(probe)
	if !in.serving() {
		return kv.Loading
	}
	return probe[0].Status
}

// walk is a scan of an instance's stores.
type walk struct {
	*instance
	visit func(*kv.Stored)
	// lost counts the records that it has passed over, and status is TryAgain once one was not mended in time.
	lost   int
	status kv.Status
}

// scan visits about count records from position on, and returns the next position, or 0.
func (w *walk) scan(position uint64, count int) uint64 {
	cursor := position & (1<<shardShift - 1)
	for shard := int(position >> shardShift); shard < len(w.shards); shard++ {
		st := w.shards[shard].store.Load()
		pin, open := st.BeginRead()
		if !open {
			return 0
		}
		var damaged []uint64
		cursor = st.ReadKeysAndDamage(cursor, func(found *kv.Stored) bool {
			w.visit(found)
			count--
			return count > 0
		}, func(hash uint64) { damaged = append(damaged, hash) })
		st.EndRead(pin)
		w.awaitMending(w.shards[shard], damaged)
		switch {
		case w.status != kv.OK:
			return 0
		case cursor != 0:
			return uint64(shard)<<shardShift | cursor
		case count <= 0 && shard+1 < len(w.shards):
			return uint64(shard+1) << shardShift
		}
	}
	return 0
}

// awaitMending visits the records with these hashes as they become readable, or counts them as lost.
func (w *walk) awaitMending(s *shard, hashes []uint64) {
	for deadline := clock.Now() + w.node.config.RequestTimeout; len(hashes) > 0; {
		s.step(func() {
			// Once the instance has ended, the store is no longer the shard's.
			for budget := mendedPerStep; budget > 0 && len(hashes) > 0 && w.ctx.Err() == nil && w.takeMended(s, hashes[0]); budget-- {
				hashes = hashes[1:]
			}
		})
		if len(hashes) > 0 && (clock.Now() >= deadline || clock.Sleep(w.ctx, mendPoll) != nil) {
			w.status = kv.TryAgain
			return
		}
	}
}

// takeMended runs in a step, and reports false while the record is still being mended.
func (w *walk) takeMended(s *shard, hash uint64) bool {
	st, damaged := s.store.Load(), false
	st.Range(hash, hash, func(found *kv.Placed) bool {
		damaged = found.Damaged && !found.Tombstone
		return !damaged
	})
	if damaged {
		lost := s.driver.Lost(hash)
		if lost {
			w.lost++
		}
		return lost
	}
	st.Range(hash, hash, func(found *kv.Placed) bool {
		if !found.Tombstone || !found.Valid {
			w.visit(&found.Stored)
		}
		return true
	})
	return true
}

// cursorAt returns the cursor that stands for a position, or 0 if there is no such position.
func (in *instance) cursorAt(position uint64) uint64 {
	shard := int(position >> shardShift)
	if position == 0 || shard >= len(in.shards) {
		return 0
	}
	hash := xxh3.HashSeed(binary.LittleEndian.AppendUint64(nil, position), in.shards[shard].store.Load().Order())
	// The check is never 0, so no small number is a cursor.
	check := 1 + hash%(1<<checkBits-1)
	return check<<positionBits | position
}

// Scan implements kv.Backend. It visits a key whose delete is in flight, since that may never commit.
func (n *Node) Scan(cursor uint64, count int, visit func(key []byte)) (next uint64, lost int, status kv.Status) {
	in := n.serving()
	if in == nil {
		return 0, 0, kv.Loading
	}
	position := cursor & (1<<positionBits - 1)
	if cursor != in.cursorAt(position) {
		return 0, 0, kv.BadCursor
	}
	w := walk{instance: in, visit: func(found *kv.Stored) { visit(found.Key) }}
	next = in.cursorAt(w.scan(position, count))
	return next, w.lost, cmp.Or(n.vouch(in), w.status)
}

// Size implements kv.Backend.
func (n *Node) Size() (int64, kv.Status) {
	in := n.serving()
	if in == nil {
		return 0, kv.Loading
	}
	var keys int64
	for _, s := range in.shards {
		keys += s.store.Load().Stats().Keys
	}
	return keys, n.vouch(in)
}

// Digest implements kv.Backend. It is the sum of a 128-bit hash of each value, seeded by its key.
func (n *Node) Digest() (digest kv.Digest, status kv.Status) {
	in := n.serving()
	if in == nil {
		return digest, kv.Loading
	}
	var sum xxh3.Uint128
	w := walk{instance: in, visit: func(found *kv.Stored) {
		if !found.Tombstone {
			hash := xxh3.Hash128Seed(found.Value, xxh3.Hash(found.Key))
			sum.Hi, sum.Lo = sum.Hi+hash.Hi, sum.Lo+hash.Lo
		}
	}}
	for position := w.scan(0, digestBatch); position != 0 && w.lost == 0; {
		position = w.scan(position, digestBatch)
	}
	if w.lost > 0 {
		w.status = kv.Damaged
	}
	binary.BigEndian.PutUint64(digest[:], sum.Hi)
	binary.BigEndian.PutUint64(digest[8:], sum.Lo)
	return digest, cmp.Or(n.vouch(in), w.status)
}
