package explore

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/record"
)

// version is a record as the checks see it. The zero timestamp stands for no record.
type version struct {
	timestamp record.Timestamp
	value     value
}

var noVersion = version{value: absent}

func versionOf(r *record.Record) version {
	if n, ok := kv.ParseInt(r.Value); ok && !r.Tombstone {
		return version{r.Timestamp, value(n)}
	}
	return version{r.Timestamp, absent}
}

func (v version) held() bool { return v.timestamp != record.Timestamp{} }

func (v version) String() string {
	if !v.held() {
		return "nothing"
	}
	return fmt.Sprintf("%v=%v", v.timestamp, v.value)
}

type entryKind uint8

const (
	recordEntry entryKind = iota + 1
	removalEntry
	reclaimEntry // the cleaner's removal, which Since leaves out
	markEntry
)

type entry struct {
	kind   entryKind
	record record.Record
	valid  bool
	// doubtful is set on what a shadow brought with it, which may never have committed.
	doubtful bool
	mark     []byte
}

func (e *entry) version() version {
	if e.kind != recordEntry {
		return noVersion
	}
	return versionOf(&e.record)
}

// modelLog is a record.Log of one key. The position of entries[i] is i+1.
type modelLog struct {
	entries []entry
	flushed record.Position
	// appended is the records of the current step.
	appended []version
}

// latest returns the last entry up to a position that is not a mark, and its position.
func (l *modelLog) latest(upTo record.Position) (*entry, record.Position) {
	for at := upTo; at > 0; at-- {
		if e := &l.entries[at-1]; e.kind != markEntry {
			return e, at
		}
	}
	return &entry{}, 0
}

// lastMark returns the position of the last mark up to a position, or 0.
func (l *modelLog) lastMark(upTo record.Position) record.Position {
	for upTo > 0 && l.entries[upTo-1].kind != markEntry {
		upTo--
	}
	return upTo
}

func (l *modelLog) add(e entry) record.Position {
	l.entries = append(l.entries, e)
	return l.End()
}

func (l *modelLog) Lookup(_ []byte, found *record.Stored) bool {
	e, at := l.latest(l.End())
	if e.kind == recordEntry {
		*found = record.Stored{Record: e.record, Position: at, Valid: e.valid}
	}
	return e.kind == recordEntry
}

func (l *modelLog) Append(r *record.Record, valid bool) record.Position {
	kept := *r
	kept.Key, kept.Value = key, bytes.Clone(r.Value)
	l.appended = append(l.appended, versionOf(r))
	return l.add(entry{kind: recordEntry, record: kept, valid: valid})
}

func (l *modelLog) Validate([]byte) {
	e, _ := l.latest(l.End())
	e.valid = true
}

func (l *modelLog) Remove([]byte) record.Position { return l.add(entry{kind: removalEntry}) }

func (l *modelLog) Mark(state []byte) record.Position {
	return l.add(entry{kind: markEntry, mark: bytes.Clone(state)})
}

func (*modelLog) Prefetch([][]byte) {}

func (l *modelLog) LastMark() []byte {
	if at := l.lastMark(l.End()); at != 0 {
		return l.entries[at-1].mark
	}
	return nil
}

func (l *modelLog) End() record.Position { return record.Position(len(l.entries)) }

func (l *modelLog) Since(from record.Position, visit func([]byte, record.Position) bool) {
	for at, end := from+1, l.End(); at <= end; at++ {
		if kind := l.entries[at-1].kind; (kind == recordEntry || kind == removalEntry) && !visit(key, at) {
			return
		}
	}
}

func (l *modelLog) Scan(_ uint64, visit func(*record.Stored) bool) uint64 {
	if found := new(record.Stored); l.Lookup(key, found) {
		visit(found)
	}
	return 0
}

func (l *modelLog) Len() int64 {
	if e, _ := l.latest(l.End()); e.kind == recordEntry {
		return 1
	}
	return 0
}

// crash keeps what was flushed and that many entries more. All of it is valid afterwards.
func (l *modelLog) crash(kept int) {
	l.entries = l.entries[:int(l.flushed)+kept]
	l.flushed = l.End()
	l.Validate(key)
}

func (l *modelLog) clone() modelLog {
	return modelLog{entries: append(make([]entry, 0, len(l.entries)+16), l.entries...), flushed: l.flushed}
}

// survivors lists the versions with which the log could come out of a crash, the flushed one first.
func (l *modelLog) survivors() []version {
	var versions []version
	for at := l.flushed; at <= l.End(); at++ {
		e, _ := l.latest(at)
		versions = append(versions, e.version())
	}
	return slices.Compact(versions)
}
