package kv

import "errors"

// ErrNoSpace is the fault of a log that has run out of room.
var ErrNoSpace = errors.New("no space left for the store")

// MaxMarkBytes bounds the state that Log.Mark keeps.
const MaxMarkBytes = 1024

// Log is a shard's table and log as the cores see them: memory, never I/O.
//
// A key's current record is the last one appended, whatever its timestamp. A
// crash keeps a prefix of the appends, removals and marks, which includes all
// that was flushed, and perhaps the one that met a fault. Every record is valid after a restart.
//
// No method fails. A log that meets a fault latches it and ignores further
// changes, and its owner checks for that before it releases any of a step's effects.
type Log interface {
	Ranges
	// Lookup fills found with the key's current record, which may be a tombstone, or damaged.
	// Damage to an invalid record is a fault.
	Lookup(key []byte, found *Stored) bool
	// Crowded reports whether a key that has no record shares its hash with so many others that no write may add it.
	Crowded(key []byte) bool
	// Prefetch is a hint that these keys are about to be looked up or changed.
	Prefetch(keys [][]byte)
	// PrefetchValidate is one that they are about to be validated.
	PrefetchValidate(keys [][]byte)
	// Append makes the record current, and readable if valid.
	Append(r *Record, valid bool) Position
	// Validate makes the key's current record, which must exist, readable.
	Validate(key []byte)
	// Remove forgets the key without leaving a tombstone.
	Remove(key []byte) Position
	// Mark appends the cores' own state. It replaces the previous mark.
	Mark(state []byte) Position
	// LastMark is empty in a new log.
	LastMark() []byte
	// End is the position of the last thing appended.
	End() Position
	// Since visits, in order, the key of each Append and Remove positioned after
	// from, until visit returns false. The cleaner's copies are left out. from is 0,
	// or a position that this log gave out, and not before the clean limit.
	// visit may call any other method. It reports whether it could name every key: it cannot
	// for a MarkDamaged or a RemoveDamaged, and perhaps not for a damaged record.
	Since(from Position, visit func(key []byte, at Position) bool) (named bool)
	// Len counts the current records, tombstones too.
	Len() int64
}
