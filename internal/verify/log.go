package verify

import (
	"math"
	"slices"
	"sort"

	"github.com/healkv/heal/internal/kv"
)

// Kind is what an Entry does.
type Kind uint8

// The kinds.
const (
	Record Kind = iota + 1
	Removal
	Mark
)

// Entry is one append. A mark's state is its Value.
type Entry struct {
	kv.Stored
	Kind Kind
	// Moved is set on the cleaner's entries.
	Moved bool
	// Hash is the key's. It is all that can be read of a Rotten entry.
	Hash   uint64
	Rotten bool
	// Summand is what MarkDamaged was given.
	Summand uint64
}

// Log is the contract of kv.Log at its barest: a list, which a crash cuts.
type Log struct {
	Entries []Entry
	Flushed kv.Position
	// Sized gives positions in bytes. Otherwise that of Entries[i] is i+1.
	Sized bool
	// Fault, once set, has the log ignore changes.
	Fault    error
	SumDepth int
	// table has the index of each hash's current record.
	table map[uint64]int
	// damaged is the hashes, in order, of those that have been found rotten.
	damaged []uint64
}

// Copy returns the log as a restart would find it, had a crash kept so many entries.
func (l *Log) Copy(entries int) Log {
	copied := Log{Entries: slices.Clone(l.Entries[:entries]), Flushed: l.Flushed, Sized: l.Sized, SumDepth: l.SumDepth}
	for i := range copied.Entries {
		copied.Entries[i].Valid = true
		copied.index(i)
	}
	return copied
}

// After returns the index of the first entry beyond position.
func (l *Log) After(position kv.Position) int {
	return sort.Search(len(l.Entries), func(i int) bool { return l.Entries[i].Position > position })
}

// Current reports whether an entry is its key's current record.
func (l *Log) Current(entry int) bool {
	i, held := l.table[l.Entries[entry].Hash]
	return held && i == entry
}

func (l *Log) index(i int) {
	if l.table == nil {
		l.table = map[uint64]int{}
	}
	e := &l.Entries[i]
	if e.Kind == Mark {
		return
	}
	l.damaged = slices.DeleteFunc(l.damaged, func(hash uint64) bool { return hash == e.Hash })
	if e.Kind == Removal {
		delete(l.table, e.Hash)
		return
	}
	l.table[e.Hash] = i
	if e.Rotten && len(e.Key) == 0 {
		l.read(i)
	}
}

// Add appends a copy of the entry.
func (l *Log) Add(e Entry) kv.Position {
	if l.Fault != nil {
		return l.End()
	}
	if !e.Rotten {
		e.Hash = l.Hash(e.Key)
	}
	both := slices.Concat(e.Key, e.Value)
	e.Key, e.Value, e.Position = both[:len(e.Key):len(e.Key)], both[len(e.Key):], l.End()+1
	if l.Sized {
		e.Position += kv.Position(7 + len(both))
	}
	l.Entries = append(l.Entries, e)
	l.index(len(l.Entries) - 1)
	return e.Position
}

// Lookup implements kv.Log.
func (l *Log) Lookup(key []byte, found *kv.Stored) bool {
	i, held := l.table[l.Hash(key)]
	if held {
		*found = l.read(i)
	}
	return held
}

// Append implements kv.Log.
func (l *Log) Append(r *kv.Record, valid bool) kv.Position {
	return l.Add(Entry{Stored: kv.Stored{Record: *r, Valid: valid}, Kind: Record})
}

// Validate implements kv.Log.
func (l *Log) Validate(key []byte) {
	if i, held := l.table[l.Hash(key)]; held && l.Fault == nil {
		l.Entries[i].Valid = true
	}
}

// Remove implements kv.Log.
func (l *Log) Remove(key []byte) kv.Position {
	return l.Add(Entry{Stored: kv.Stored{Record: kv.Record{Key: key}}, Kind: Removal})
}

// Mark implements kv.Log.
func (l *Log) Mark(state []byte) kv.Position {
	if len(state) > kv.MaxMarkBytes {
		panic("a mark is too long")
	}
	return l.Add(Entry{Stored: kv.Stored{Record: kv.Record{Value: state}}, Kind: Mark})
}

// LastMark implements kv.Log.
func (l *Log) LastMark() []byte {
	for _, e := range slices.Backward(l.Entries) {
		if e.Kind == Mark {
			return e.Value
		}
	}
	return nil
}

// Prefetch implements kv.Log.
func (*Log) Prefetch([][]byte) {}

// PrefetchValidate implements kv.Log.
func (*Log) PrefetchValidate([][]byte) {}

// Len implements kv.Log.
func (l *Log) Len() int64 { return int64(len(l.table)) }

// Err implements replica.Store.
func (l *Log) Err() error { return l.Fault }

// End implements kv.Log.
func (l *Log) End() kv.Position {
	if len(l.Entries) == 0 {
		return 0
	}
	return l.Entries[len(l.Entries)-1].Position
}

// Since implements kv.Log.
func (l *Log) Since(from kv.Position, visit func(key []byte, at kv.Position) bool) bool {
	named := true
	for i, end := l.After(from), len(l.Entries); i < end; i++ {
		switch e := l.Entries[i]; {
		case e.Kind == Mark || e.Moved:
		case e.Rotten:
			l.Scrub(i)
			named = false
		case !visit(e.Key, e.Position):
			return named
		}
	}
	return named
}

// Read implements replica.Store.
func (l *Log) Read(_ uint32, reads []*kv.Op) {
	for _, op := range reads {
		var found kv.Stored
		held := l.Lookup(op.Key, &found)
		op.Evaluate(found.Value, held && !found.Tombstone, nil)
		if held && (!found.Valid || found.Damaged) || l.Fault != nil {
			op.Status = kv.TryAgain
		}
	}
}

// Roomy is the part of a replica.Store that a model with room to spare, and no upkeep to put off, need not write.
type Roomy struct{}

// Low implements replica.Store.
func (Roomy) Low() bool { return false }

// Behind implements replica.Store.
func (Roomy) Behind() bool { return false }

// CanFollow implements replica.Store.
func (Roomy) CanFollow() bool { return true }

// Headroom implements replica.Store.
func (Roomy) Headroom() int64 { return math.MaxInt64 }

// RoomForDeletes implements replica.Store.
func (Roomy) RoomForDeletes(int) bool { return true }

// Lost implements replica.Store.
func (Roomy) Lost() error { return nil }

// Hurry implements replica.Store.
func (Roomy) Hurry(bool, int64) {}

// SetOnlyCopy implements replica.Store.
func (Roomy) SetOnlyCopy(bool) {}
