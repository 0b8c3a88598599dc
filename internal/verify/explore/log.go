package explore

import (
	"fmt"
	"slices"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/kv/invariant"
	"github.com/healkv/heal/internal/replica"
	"github.com/healkv/heal/internal/verify"
	"github.com/healkv/heal/recovery"
)

// version is a record as the checks see it. The zero timestamp stands for no record.
type version struct {
	timestamp kv.Timestamp
	value     value
	// damaged is set whether or not the node has found that out. The rest is then what the
	// record was, or nothing if a shadow has only its buddy's word of it.
	damaged bool
}

var noVersion = version{value: absent}

func versionOf(r *kv.Record) version {
	if n, ok := kv.ParseInt(r.Value); ok && !r.Tombstone {
		return version{timestamp: r.Timestamp, value: value(n)}
	}
	return version{timestamp: r.Timestamp, value: absent}
}

func (v version) held() bool { return v.timestamp != kv.Timestamp{} }

func (v version) String() string {
	switch {
	case v.damaged && !v.held():
		return "a damaged record"
	case v.damaged:
		return fmt.Sprintf("%v=%v damaged", v.timestamp, v.value)
	case !v.held():
		return "nothing"
	}
	return fmt.Sprintf("%v=%v", v.timestamp, v.value)
}

// keyed is a version of one of the keys.
type keyed struct {
	key uint8
	version
}

// modelLog is a log in which the position of Entries[i] is i+1.
type modelLog struct {
	verify.Log
	// doubtful ends what a shadow brought with it, which may never have committed.
	doubtful kv.Position
}

// lastChange returns the last entry up to a position that is not a mark.
func (l *modelLog) lastChange(upTo kv.Position) verify.Entry {
	for _, e := range slices.Backward(l.Entries[:upTo]) {
		if e.Kind != verify.Mark {
			return e
		}
	}
	return verify.Entry{}
}

// latest returns the key's last entry up to a position.
func (l *modelLog) latest(key uint8, upTo kv.Position) verify.Entry {
	hash := l.Hash(keyNames[key])
	for _, e := range slices.Backward(l.Entries[:upTo]) {
		if e.Kind != verify.Mark && e.Hash == hash {
			return e
		}
	}
	return verify.Entry{}
}

// versionAt is the key's record as of a position.
func (l *modelLog) versionAt(key uint8, position kv.Position) version {
	e := l.latest(key, position)
	if e.Kind != verify.Record || e.Tombstone && e.Position <= l.loadedAt(position).Buried() {
		return noVersion
	}
	v := versionOf(&e.Record)
	v.damaged = e.Rotten
	return v
}

// loadedAt returns what a restart would read from the last mark up to a position.
func (l *modelLog) loadedAt(position kv.Position) *recovery.Replica {
	loaded, err := recovery.NewReplica(recovery.Config{}, &verify.Log{Entries: l.Entries[:position]}, 0)
	must(err)
	return loaded
}

// found reports whether the node knows the key's record to be damaged.
func (l *modelLog) found(key uint8) bool {
	return slices.Contains(l.Damaged(nil, 0, maxKeys), l.Hash(keyNames[key]))
}

// lastMark returns the position of the last mark up to a position, or 0.
func (l *modelLog) lastMark(upTo kv.Position) kv.Position {
	for upTo > 0 && l.Entries[upTo-1].Kind != verify.Mark {
		upTo--
	}
	return upTo
}

// survivors lists the key's versions with which the log could come out of a crash, the flushed one first.
func (l *modelLog) survivors(key uint8) (versions []version) {
	for at := l.Flushed; at <= l.End(); at++ {
		versions = append(versions, l.versionAt(key, at))
	}
	return slices.Compact(versions)
}

// disk is a replica.Disk, and store what that opens.
type disk struct{ p *process }

type store struct {
	*modelLog
	verify.Roomy
	p *process
}

// Open clears a fault, which here is always the rot of an invalid record.
func (d disk) Open() (replica.Store, error) {
	l := &d.p.log
	l.Log = l.Copy(len(l.Entries))
	return store{modelLog: l, p: d.p}, nil
}

func (disk) Close()                 {}
func (disk) Salvaged() bool         { return false }
func (disk) DropSalvageNote() error { return nil }

// Keep follows only a forced start, and the search has no operator.
func (disk) Keep(forced uint32) error {
	invariant.Failf("a log is kept for a forced start in epoch %d, which never was", forced)
	return nil
}

func (disk) Salvage() error {
	invariant.Failf("a log is salvaged, though it can be opened")
	return nil
}

func (store) WriteOut()           {}
func (s store) FlushBlocks() bool { return !s.p.x.InlineFlush }

func (s store) Append(r *kv.Record, valid bool) kv.Position {
	if out := s.p.out; out != nil && s.Fault == nil {
		out.appended = append(out.appended, keyed{keyNamed(r.Key), versionOf(r)})
	}
	return s.modelLog.Append(r, valid)
}

func (s store) Remove(key []byte) kv.Position {
	s.p.x.reached |= Removed
	return s.modelLog.Remove(key)
}

func (s store) Flush() (kv.Position, error) {
	s.Flushed = s.End()
	return s.Flushed, nil
}

// Maintain only notes the limit. The cleaner runs as an input of its own.
func (s store) Maintain(cleanLimit kv.Position) bool {
	for key := range s.p.x.keys {
		if cleanLimit <= s.p.cleanLimit || s.p.out == nil || s.latest(key, cleanLimit).Position <= s.doubtful {
			continue
		}
		// One that was damaged before a cold start need never have committed.
		if v := s.versionAt(key, cleanLimit); v.held() && !v.damaged {
			s.p.out.settled = append(s.p.out.settled, keyed{key, v})
		}
	}
	s.p.cleanLimit = cleanLimit
	return false
}
