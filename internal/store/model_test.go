package store

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/store/memfs"
	"github.com/healkv/heal/pmem"
)

var seeds = flag.Int("seeds", 50, "how many random histories to run")

// event is one thing that a test appended.
type event struct {
	at     kv.Position
	key    string
	record *kv.Record // nil for a removal or a mark
	mark   []byte
	hidden bool // the cleaner dropped a tombstone, somewhere after from and up to at
	from   kv.Position
	// failed is set for the append that met a fault. A write that fails may have written all of it, after from.
	failed bool
}

// model drives a store at random beside a plain history of it.
type model struct {
	t        *testing.T
	rng      *rand.Rand
	fs       *memfs.FS
	opts     Options
	hashMask uint64
	s        *Store
	queue    []func()

	keys       int
	history    []event
	table      map[string]*kv.Record
	invalid    map[string]bool
	written    map[string]kv.Position
	mark       []byte
	flushed    kv.Position
	cleanLimit kv.Position
	version    uint64
	reclaims   int
	// recycledTails counts the runs that ended in a recycled segment.
	recycledTails int
}

func newModel(t *testing.T, seed uint64) *model {
	m := &model{t: t, rng: rand.New(rand.NewPCG(seed, 1)), fs: memfs.New(), hashMask: math.MaxUint64}
	m.keys = 4 << m.rng.IntN(7)
	m.opts = Options{Dir: "/d", FS: m.fs, SegmentBytes: 1 << (10 + m.rng.IntN(3)), Seed: seed, HashSeed: seed}
	if m.rng.IntN(3) == 0 {
		m.opts.PmemDir = "/p"
	}
	// These are written through their mappings.
	if m.rng.IntN(3) == 0 {
		m.opts.Medium = pmem.DAX
	}
	if m.keys == 4 {
		m.hashMask = 1 << 63
	}
	m.opts.Background = func(job func()) { job() }
	if m.rng.IntN(2) == 0 {
		m.opts.Background = func(job func()) { m.queue = append(m.queue, job) }
	}
	return m
}

// open opens the store, and checks that it holds a prefix of the history that includes all that was flushed.
func (m *model) open() error {
	m.t.Helper()
	m.queue = nil
	if m.rng.IntN(10) == 0 && m.hashMask == math.MaxUint64 {
		m.opts.HashSeed = m.rng.Uint64()
	}
	s, report, err := open(m.opts, m.hashMask)
	if _, damaged := errors.AsType[*DamageError](err); damaged || report.Rebuilt != nil {
		m.t.Fatalf("a crash passed for damage: %v, %v", err, report.Rebuilt)
	}
	if err != nil {
		return err
	}
	m.s = s
	require.True(m.t, s.Order() == m.opts.HashSeed && !report.Recounted, "%+v", report)
	require.GreaterOrEqual(m.t, s.End(), m.flushed, "the log ends before what was flushed")
	m.flushed, m.cleanLimit = s.End(), min(m.cleanLimit, s.End())
	m.table, m.invalid, m.written, m.mark = map[string]*kv.Record{}, map[string]bool{}, map[string]kv.Position{}, nil
	kept := m.history[:0]
	for _, e := range m.history {
		if e.hidden && e.from < s.End() && s.End() < e.at && !s.Lookup([]byte(e.key), new(kv.Stored)) {
			e.at = s.End()
		}
		if e.failed && e.from < s.End() {
			e.at, e.failed = s.End(), false
		}
		if e.at <= s.End() {
			kept = append(kept, e)
			m.apply(e)
		}
	}
	m.history = kept
	// A check does the lookups that the replay put off, which must also hold if they come later.
	if m.rng.IntN(4) > 0 {
		m.check()
	}
	return nil
}

func (m *model) apply(e event) {
	switch {
	case e.mark != nil:
		m.mark = e.mark
	case e.record == nil:
		delete(m.table, e.key)
		delete(m.invalid, e.key)
	default:
		m.table[e.key], m.written[e.key] = e.record, e.at
	}
}

func (m *model) note(before kv.Position, e event) bool {
	if e.at > before {
		m.history = append(m.history, e)
		m.apply(e)
	} else if m.s.Err() == nil {
		m.t.Fatal("an append did not move the end")
	} else {
		m.history = append(m.history, event{at: math.MaxInt64, key: e.key, record: e.record, mark: e.mark, from: before, failed: true})
	}
	return e.at > before
}

func (m *model) bytes(n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(m.rng.Uint32())
	}
	return b
}

func (m *model) step() {
	s := m.s
	key, before := fmt.Sprint("k", m.rng.IntN(m.keys)), s.End()
	if m.rng.IntN(4) == 0 {
		s.Prefetch([][]byte{[]byte(key), fmt.Append(nil, "k", m.rng.IntN(2*m.keys))})
	}
	switch n := m.rng.IntN(100); {
	case n < 45:
		m.version++
		r := &kv.Record{Key: []byte(key), Tombstone: n < 12, RMW: n%2 == 0,
			Timestamp: kv.Timestamp{Version: m.version, Incarnation: m.rng.Uint32(), Node: uint8(m.rng.Uint32())}}
		if !r.Tombstone {
			r.Value = m.bytes(m.rng.IntN(150))
		}
		if m.rng.IntN(300) == 0 {
			r.Value = m.bytes(5000)
		}
		valid := m.rng.IntN(3) > 0
		if m.note(before, event{at: s.Append(r, valid), key: key, record: r}) {
			m.invalid[key] = !valid
		}
	case n < 48:
		m.note(before, event{at: s.Remove([]byte(key)), key: key})
	case n < 50:
		mark := m.bytes(1 + m.rng.IntN(100))
		m.note(before, event{at: s.Mark(mark), mark: mark})
	case n < 58 && m.table[key] != nil:
		s.Validate([]byte(key))
		if s.Err() == nil {
			delete(m.invalid, key)
		}
	case n < 61:
		if at, err := s.Sync(); err == nil {
			m.flushed = at
		}
	case n < 70:
		if at, err := s.Flush(); err == nil {
			m.flushed = at
			require.Equal(m.t, before, at, "the flush must reach the end of the log")
		}
	case n < 74:
		m.cleanLimit = m.flushed
	case n < 86:
		m.maintain()
	case n < 99:
		if len(m.queue) > 0 {
			i := m.rng.IntN(len(m.queue))
			job := m.queue[i]
			m.queue = slices.Delete(m.queue, i, i+1)
			job()
		}
	case s.Err() == nil:
		m.check()
	}
}

func (m *model) maintain() {
	before := m.s.End()
	m.s.Hurry(m.rng.IntN(4) == 0, m.rng.Int64N(8)<<m.rng.IntN(10))
	m.s.Maintain(m.cleanLimit)
	for _, key := range slices.Sorted(maps.Keys(m.table)) {
		if !m.table[key].Tombstone || m.s.Lookup([]byte(key), new(kv.Stored)) {
			continue
		}
		if m.invalid[key] || m.written[key] > m.cleanLimit {
			m.t.Fatalf("the tombstone of %s went too early", key)
		}
		m.reclaims++
		m.note(before, event{at: m.s.End(), from: before, key: key, hidden: true})
	}
}

func sameRecord(a, b *kv.Record) bool {
	return bytes.Equal(a.Key, b.Key) && bytes.Equal(a.Value, b.Value) &&
		a.Timestamp == b.Timestamp && a.Tombstone == b.Tombstone && a.RMW == b.RMW
}

func (m *model) check() {
	m.t.Helper()
	s := m.s
	if s.Err() != nil {
		return
	}
	var want Stats
	reads := gets(m.keys, func(i int) []byte { return fmt.Append(nil, "k", i) })
	s.ReadBatch(reads)
	for _, op := range reads {
		key := string(op.Key)
		var got kv.Stored
		r, state := m.table[key], absent
		if found := s.Lookup([]byte(key), &got); found != (r != nil) || found && (!sameRecord(&got.Record, r) || got.Valid == m.invalid[key]) {
			m.t.Fatalf("%s is %v %+v, want %+v (%v)", key, found, got, r, s.Err())
		}
		if r != nil && r.Tombstone {
			want.Tombstones++
		} else if r != nil {
			state = present
			want.Keys++
			want.LiveBytes += int64(frameHeaderBytes+len(key)+len(r.Value)+7) &^ 7
		}
		if m.invalid[key] {
			state = invalid
		}
		if value, got := read(s, []byte(key)); got != state || (op.Status == kv.OK) == (state == invalid) ||
			op.Found != (state == present) || !bytes.Equal(op.Result, value) ||
			state == present && !bytes.Equal(value, r.Value) {
			m.t.Fatalf("Read(%s) is %d, want %d", key, got, state)
		}
	}
	if got := s.Stats(); got.Keys != want.Keys || got.Tombstones != want.Tombstones || got.LiveBytes != want.LiveBytes || s.Len() != int64(len(m.table)) {
		m.t.Fatalf("stats are %+v, want %+v", got, want)
	}
	if !bytes.Equal(s.LastMark(), m.mark) {
		m.t.Fatalf("the mark is %x, want %x", s.LastMark(), m.mark)
	}
	var all []placed
	for _, r := range m.table {
		all = append(all, placedOf(s, r))
	}
	wantRanges(m.t, s, m.rng, all)
	seen := 0
	s.Range(0, math.MaxUint64, func(got *kv.Placed) bool {
		if r := m.table[string(got.Key)]; r == nil || !sameRecord(&got.Record, r) {
			m.t.Fatalf("Range shows %+v, want %+v", got, r)
		}
		seen++
		return true
	})
	require.Equal(m.t, len(m.table), seen, "records that Range shows")
	var since []event
	for _, e := range m.history {
		if e.at > m.cleanLimit && e.mark == nil && !e.hidden {
			since = append(since, e)
		}
	}
	s.Since(m.cleanLimit, func(key []byte, at kv.Position) bool {
		if len(since) == 0 || since[0].key != string(key) || since[0].at != at {
			m.t.Fatalf("Since shows %s at %d, want %+v", key, at, since[:min(1, len(since))])
		}
		since = since[1:]
		return true
	})
	if len(since) > 0 || s.Err() != nil {
		m.t.Fatalf("Since left out %d: %v", len(since), s.Err())
	}
}

// runOnce runs until a fault or for a while, and ends in a close, a kill or a loss of power.
func (m *model) runOnce() {
	switch m.rng.IntN(4) {
	case 0:
		m.fs.FailAt(1 + m.rng.IntN(60))
	case 1:
		m.fs.FailFrom(1 + m.rng.IntN(60))
	}
	if m.open() == nil {
		for n := m.rng.IntN(400); n > 0 && m.s.Err() == nil; n-- {
			m.step()
		}
		if _, damaged := errors.AsType[*DamageError](m.s.Err()); damaged {
			m.t.Fatal(m.s.Err())
		}
		if m.s.active.recycled {
			m.recycledTails++
		}
		if m.rng.IntN(4) == 0 && m.s.Close() == nil {
			m.flushed = m.s.End()
		}
	}
	m.fs.FailAt(0)
	if m.rng.IntN(2) == 0 {
		m.fs.Crash(m.rng)
	}
}

func TestCrashesKeepAFlushedPrefix(t *testing.T) {
	reclaims, recycledTails := 0, 0
	for seed := range uint64(*seeds) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			m := newModel(t, seed)
			for range 12 {
				m.runOnce()
			}
			require.NoError(m.t, m.open())
			m.check()
			m.checkRebuild()
			reclaims, recycledTails = reclaims+m.reclaims, recycledTails+m.recycledTails
		})
	}
	assert.NotZero(t, reclaims, "no tombstone was ever reclaimed")
	assert.NotZero(t, recycledTails, "no run ended in a recycled segment")
}

// checkRebuild damages the snapshot: the log alone must give the same store.
func (m *model) checkRebuild() {
	require.NoError(m.t, m.s.Close())
	runs := m.s.snapshots.durable.runs
	if len(runs) == 0 {
		return
	}
	path := m.s.disk.runPath(runs[m.rng.IntN(len(runs))].number)
	m.fs.FlipBit(path, m.rng.IntN(8*len(m.fs.ReadFile(path))))
	s, report, err := open(m.opts, m.hashMask)
	if err != nil || report.Rebuilt == nil || report.Rebuilt.File != path {
		m.t.Fatalf("after damage to %s: %+v, %v", path, report, err)
	}
	m.s = s
	clear(m.invalid)
	m.check()
	require.NoError(m.t, s.Close())
	require.NoError(m.t, m.open())
	m.check()
}
