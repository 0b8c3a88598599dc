package recovery

// Recovery's behaviour is tested on whole clusters, in internal/verify/sim. This is the least that makes cores run.

import (
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/membership"
	"github.com/healkv/heal/internal/verify"
	"github.com/healkv/heal/protocol"
)

// table is a kv.Log that keeps only current records, and overwrites them in place. Its ranges are those of an empty log.
type table struct {
	verify.Log
	records map[string]*kv.Stored
	mark    []byte
	end     kv.Position
}

func (l *table) Lookup(key []byte, found *kv.Stored) bool {
	held := l.records[string(key)]
	if held != nil {
		*found = *held
	}
	return held != nil
}

func (l *table) Append(r *kv.Record, valid bool) kv.Position {
	held := l.records[string(r.Key)]
	if held == nil {
		held = &kv.Stored{Record: kv.Record{Key: slices.Clone(r.Key), Value: make([]byte, 0, 128)}}
		l.records[string(r.Key)] = held
	}
	l.end++
	held.Value, held.Timestamp, held.Tombstone = append(held.Value[:0], r.Value...), r.Timestamp, r.Tombstone
	held.Position, held.Valid = l.end, valid
	return l.end
}

func (l *table) Validate(key []byte) {
	if held := l.records[string(key)]; held != nil {
		held.Valid = true
	}
}

func (l *table) Remove(key []byte) kv.Position {
	delete(l.records, string(key))
	l.end++
	return l.end
}

func (l *table) Mark(state []byte) kv.Position {
	l.mark = append(l.mark[:0], state...)
	l.end++
	return l.end
}

func (l *table) Prefetch([][]byte)         {}
func (l *table) PrefetchValidate([][]byte) {}
func (l *table) LastMark() []byte          { return l.mark }
func (l *table) End() kv.Position          { return l.end }
func (l *table) Len() int64                { return int64(len(l.records)) }

func (l *table) sorted() []*kv.Stored {
	return slices.SortedFunc(maps.Values(l.records), func(a, b *kv.Stored) int { return int(a.Position) - int(b.Position) })
}

func (l *table) Since(from kv.Position, visit func([]byte, kv.Position) bool) bool {
	for _, held := range l.sorted() {
		if held.Position > from && !visit(held.Key, held.Position) {
			break
		}
	}
	return true
}

// wired is three replicas whose frames and flushes take no time.
type wired struct {
	replicas   [3]*Replica
	membership *membership.Membership
	now        time.Duration
	done       int
	// deliver sees each frame, and reports whether it arrives.
	deliver func(frame []byte, bulk bool) bool
}

func wire(t testing.TB, model protocol.Model) *wired {
	c := &wired{now: time.Second, membership: &membership.Membership{Roster: membership.SetOf(1, 2, 3)}}
	for i := range c.replicas {
		config := Config{
			Config: protocol.Config{
				Node: uint8(i + 1), Model: model, MinReplicas: 2, Timeout: 2 * time.Millisecond, WindowBytes: 1 << 20,
				FlushInterval: time.Millisecond, SettleInterval: time.Millisecond, RequestTimeout: time.Second, UnreachableAfter: time.Second,
			},
			Incremental: true, MissedLimitBytes: 1 << 20, ChunkBytes: 64,
		}
		var err error
		c.replicas[i], err = NewReplica(config, &table{records: map[string]*kv.Stored{}}, 0)
		if err != nil {
			t.Fatal(err)
		}
	}
	for _, role := range []membership.Role{membership.Restarting, membership.Member} {
		c.install(membership.Participant{ID: 1, Role: role, Incarnation: 1},
			membership.Participant{ID: 2, Role: role, Incarnation: 1}, membership.Participant{ID: 3, Role: role, Incarnation: 1})
	}
	return c
}

func (c *wired) install(participants ...membership.Participant) {
	c.membership = c.membership.Next()
	c.membership.Participants = participants
	for _, r := range c.replicas {
		r.SetTime(c.now)
		r.Install(c.membership)
	}
	c.exchange()
}

func (c *wired) remove(id uint8) {
	c.install(slices.DeleteFunc(slices.Clone(c.membership.Participants), func(p membership.Participant) bool { return p.ID == id })...)
}

func (c *wired) admit(id uint8) {
	c.install(append(slices.Clone(c.membership.Participants), membership.Participant{ID: id, Role: membership.Shadow, Incarnation: c.membership.Epoch + 1})...)
}

func leased() bool { return true }

// exchange steps the replicas until they have nothing more to say, or have said too much.
func (c *wired) exchange() {
	c.now += 20 * time.Microsecond
	for turns, busy := 0, true; busy && turns < 100; turns++ {
		busy = false
		for _, r := range c.replicas {
			r.SetTime(c.now)
			effects := r.Drain(leased)
			c.done += len(effects.Done)
			busy = busy || effects.Flush || effects.More || len(effects.Frames)+len(effects.Bulk) > 0
			// A frame that is malformed is as good as lost.
			for _, frame := range effects.Frames {
				if c.deliver == nil || c.deliver(frame.Bytes, false) {
					_ = c.replicas[frame.To-1].Receive(frame.Bytes)
				}
			}
			for _, frame := range effects.Bulk {
				if c.deliver == nil || c.deliver(frame.Bytes, true) {
					_ = c.replicas[frame.To-1].ReceiveBulk(frame.Bytes)
				}
			}
			if effects.Flush {
				r.Flushed(r.log.End())
			}
		}
	}
}

// Crowded stands for a hash that has too many keys.
func (l *table) Crowded(key []byte) bool { return string(key) == "crowded" }

func TestACrowdedKeyIsRefusedAndReachesNoLog(t *testing.T) {
	c, op := wire(t, protocol.Synch), &kv.Op{Kind: kv.Set, Key: []byte("crowded")}
	c.replicas[0].Submit(&protocol.Request{Op: op})
	c.exchange()
	if op.Status != kv.Crowded || c.replicas[0].log.Len() != 0 {
		t.Errorf("it ends in %v, with %d records", op.Status, c.replicas[0].log.Len())
	}
}
