package sim

import (
	"math"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/verify"
)

// watchedLog is a replica.Store. It tells the oracle what a core does to its log, and notes which records
// each operation rests on. The cores know nothing of it.
type watchedLog struct {
	shardLog
	verify.Roomy
	drive drive
	// stopping is set once Validate no longer means that a record has committed.
	stopping bool
	found    kv.Stored
}

func (l *watchedLog) shard() *shard { return l.drive.instance.shards[l.drive.index] }

func (l *watchedLog) Read(reader uint32, reads []*kv.Op) {
	l.shardLog.Read(reader, reads)
	for _, op := range reads {
		if o := l.drive.w.load.operations[op]; op.Status == kv.OK {
			o.readLocally = true
			l.noteRead(o)
		}
	}
}

// current returns the key's record, or nil.
func (l *watchedLog) current(key []byte) *kv.Stored {
	if l.Lookup(key, &l.found) {
		return &l.found
	}
	return nil
}

func (l *watchedLog) submitted(o *operation) {
	o.inCore, o.incarnation, o.read = true, l.shard().driver.Core().Status().Incarnation, kv.Timestamp{}
	l.noteRead(o)
}

func (l *watchedLog) noteRead(o *operation) {
	if found := l.current(o.Key); found != nil && found.Valid && !found.Damaged {
		o.read = found.Timestamp
	}
}

func (l *watchedLog) Append(r *kv.Record, valid bool) kv.Position {
	s := l.shard()
	if l.Err() != nil {
		return l.End()
	}
	v, isNew := s.w.oracle.appended(s, r)
	for _, o := range s.pending {
		if isNew && o.inCore && o.key == v.key && o.Wrote && o.Status == kv.OK {
			o.versions = append(o.versions, v)
		}
	}
	if valid {
		s.w.oracle.validated(s, v)
	}
	position := l.shardLog.Append(r, valid)
	if s.w.trace != nil {
		s.w.logf("%v appends %s at %d", s, r, position)
	}
	return position
}

func (l *watchedLog) Validate(key []byte) {
	s, found := l.shard(), l.current(key)
	if found == nil && l.Err() == nil {
		s.w.failf("%v validates %s, which has no record", s, key)
	}
	if found != nil && !found.Damaged && !l.stopping && l.Err() == nil {
		if s.w.trace != nil {
			s.w.logf("%v validates %s", s, &found.Record)
		}
		v := s.w.oracle.version(&found.Record)
		s.w.oracle.validated(s, v)
		for _, o := range s.pending {
			if o.inCore && o.key == v.key && o.read == (kv.Timestamp{}) {
				o.read = v.timestamp
			}
		}
	}
	l.shardLog.Validate(key)
}

func (l *watchedLog) Remove(key []byte) kv.Position {
	l.drive.w.logf("%v removes %s", l.shard(), key)
	l.drive.w.reach(listedRecordDropped)
	return l.shardLog.Remove(key)
}

func (l *watchedLog) MarkDamaged(hash, summand uint64) kv.Position {
	l.drive.w.logf("%v takes over the damage of %x", l.shard(), hash)
	l.drive.w.reach(damageTakenOver)
	l.checkOverwrite(hash)
	return l.shardLog.MarkDamaged(hash, summand)
}

// contents returns the version of each key that has a record, and whether all are valid.
func (l *watchedLog) contents(into map[*key]*version) (valid bool) {
	valid = true
	l.Range(0, math.MaxUint64, func(found *kv.Placed) bool {
		var v *version
		if found.Damaged {
			v = l.unreadable(found)
		} else {
			v = l.drive.w.oracle.version(&found.Record)
		}
		into[v.key], valid = v, valid && found.Valid
		return true
	})
	return valid && l.Err() == nil
}
