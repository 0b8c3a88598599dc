package node

// Commands over all keys. They see a member's table, but not at one instant.

import (
	"encoding/binary"

	"github.com/zeebo/xxh3"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/record"
)

const (
	// A cursor has the shard above the store's own cursor.
	shardShift = 56
	// digestBatch is how many records are hashed under one pin.
	digestBatch = 4096
)

// vouch reports whether what was read from the life's stores came from a whole, current member.
func (n *Node) vouch(l *life) kv.Status {
	for _, s := range l.shards {
		if s.store.Err() != nil {
			return kv.Loading
		}
	}
	if l.leased() {
		return kv.OK
	}
	probe := []kv.Op{{Kind: kv.Exists}}
	if n.NewSession().Do(probe); n.serving.Load() != l {
		return kv.Loading
	}
	return probe[0].Status
}

// scan visits about count records from cursor on, and returns the next cursor, or 0.
func (l *life) scan(cursor uint64, count int, visit func(*record.Stored)) uint64 {
	for shard := int(cursor >> shardShift); shard < len(l.shards); shard++ {
		st := l.shards[shard].store
		pin, open := st.BeginRead()
		if !open {
			return 0
		}
		cursor = st.ReadScan(cursor&(1<<shardShift-1), func(found *record.Stored) bool {
			visit(found)
			count--
			return count > 0
		})
		st.EndRead(pin)
		if cursor != 0 {
			return uint64(shard)<<shardShift | cursor
		}
		if count <= 0 && shard+1 < len(l.shards) {
			return uint64(shard+1) << shardShift
		}
	}
	return 0
}

// Scan implements kv.Backend.
func (n *Node) Scan(cursor uint64, count int, visit func(key []byte)) (uint64, kv.Status) {
	l := n.serving.Load()
	if l == nil {
		return 0, kv.Loading
	}
	next := l.scan(cursor, count, func(found *record.Stored) {
		// A delete in flight may never commit.
		if !found.Tombstone || !found.Valid {
			visit(found.Key)
		}
	})
	return next, n.vouch(l)
}

// Size implements kv.Backend.
func (n *Node) Size() (int64, kv.Status) {
	l := n.serving.Load()
	if l == nil {
		return 0, kv.Loading
	}
	var keys int64
	for _, s := range l.shards {
		keys += s.store.Stats().Keys
	}
	return keys, n.vouch(l)
}

// Digest implements kv.Backend. It is the sum of a 128-bit hash of each value, seeded by its key.
func (n *Node) Digest() (digest kv.Digest, status kv.Status) {
	l := n.serving.Load()
	if l == nil {
		return digest, kv.Loading
	}
	var sum xxh3.Uint128
	for cursor, first := uint64(0), true; first || cursor != 0; first = false {
		cursor = l.scan(cursor, digestBatch, func(found *record.Stored) {
			if !found.Tombstone {
				hash := xxh3.Hash128Seed(found.Value, xxh3.Hash(found.Key))
				sum.Hi, sum.Lo = sum.Hi+hash.Hi, sum.Lo+hash.Lo
			}
		})
	}
	binary.BigEndian.PutUint64(digest[:], sum.Hi)
	binary.BigEndian.PutUint64(digest[8:], sum.Lo)
	return digest, n.vouch(l)
}
