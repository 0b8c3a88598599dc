package store

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/store/memfs"
	"github.com/healkv/heal/pmem"
)

func TestRealFiles(t *testing.T) {
	for _, medium := range []pmem.Medium{pmem.File, pmem.Emulated} {
		t.Run(string(medium), func(t *testing.T) {
			checkRestarts(t, Options{Dir: filepath.Join(t.TempDir(), "shard"), Medium: medium}, medium)
			checkRestarts(t, Options{Dir: t.TempDir(), PmemDir: t.TempDir(), Medium: medium}, medium)
		})
	}
}

func checkRestarts(t *testing.T, opts Options, want pmem.Medium) {
	opts.SegmentBytes = 16 << 10
	s, report, err := Open(opts)
	require.NoError(t, err)
	if !report.Created || report.Medium != want || s.FlushBlocks() != (want == pmem.File) {
		t.Fatalf("%+v", report)
	}
	fill(t, s, 600)
	kill(s)
	s = mustOpen(t, opts)
	wantFilled(t, s, 600)
	fill(t, s, 700)
	require.NoError(t, s.Close())
	s, report, err = Open(opts)
	require.NoError(t, err)
	wantFilled(t, s, 700)
	require.NoError(t, s.Close())
	if report.Created || report.Replayed != 0 || report.Torn != nil || report.Rebuilt != nil {
		t.Fatalf("after Close: %+v", report)
	}
	entries, err := os.ReadDir(opts.Dir)
	require.NoError(t, err)
	for _, e := range entries {
		if info, _ := e.Info(); info.Mode().Perm() != 0o600 || strings.HasSuffix(e.Name(), temporarySuffix) {
			t.Errorf("left %s, mode %v", e.Name(), info.Mode())
		}
	}
	maps, _ := os.ReadFile("/proc/self/maps")
	assert.False(t, bytes.Contains(maps, []byte(opts.Dir)), "files are still mapped")
}

func TestReadersBesideEverything(t *testing.T) {
	for name, opts := range map[string]Options{
		"mapped":    {Dir: t.TempDir(), PmemDir: t.TempDir(), Medium: pmem.Emulated},
		"in memory": {Dir: "/d", FS: memfs.New()},
	} {
		t.Run(name, func(t *testing.T) { checkReaders(t, opts) })
	}
}

// checkReaders runs readers and a flusher beside an owner who loads a snapshot, grows the index, cleans and closes.
func checkReaders(t *testing.T, opts Options) {
	const keys, writes = 3000, 8000
	opts.SegmentBytes = 64 << 10
	s := mustOpen(t, opts)
	for k := range keys {
		put(s, keyOf(k), string(make([]byte, 8)))
	}
	require.NoError(t, s.Close())
	s = mustOpen(t, opts)

	var lastWrite [keys]atomic.Uint64
	var flushed atomic.Uint64
	var others sync.WaitGroup
	reading := func(batch func()) {
		others.Go(func() {
			for pin, ok := s.BeginRead(); ok; pin, ok = s.BeginRead() {
				batch()
				s.EndRead(pin)
				runtime.Gosched()
			}
		})
	}
	reading(func() {
		for range 100 {
			k := rand.IntN(keys)
			least := lastWrite[k].Load()
			if value, state := read(s, keyOf(k)); state != invalid && (state != present || le.Uint64(value) < least) {
				t.Errorf("key %d is %x, state %d, after write %d: %v", k, value, state, least, s.Err())
			}
		}
	})
	reading(func() {
		k := rand.IntN(keys)
		least, reads := lastWrite[k].Load(), gets(50, func(int) []byte { return keyOf(k) })
		s.ReadBatch(reads)
		for _, r := range reads {
			if r.Found && le.Uint64(r.Result) >= least {
				least = le.Uint64(r.Result)
			} else if r.Status != kv.TryAgain || s.Err() != nil {
				t.Errorf("key %d is %x, status %d, after write %d: %v", k, r.Result, r.Status, least, s.Err())
			}
		}
	})
	cursor, seen := uint64(0), map[string]bool{}
	reading(func() {
		cursor = s.ReadKeys(cursor, func(r *kv.Stored) bool {
			if r.Key[0] == 'k' {
				seen[string(r.Key)] = true
			}
			return rand.IntN(50) > 0
		})
		if cursor >= 1<<KeyCursorBits || cursor == 0 && len(seen) != keys {
			t.Errorf("the scan is at %x, and saw %d keys of %d", cursor, len(seen), keys)
		}
		if cursor == 0 {
			clear(seen)
		}
	})
	others.Go(func() {
		for at, err := s.Sync(); err == nil; at, err = s.Sync() {
			flushed.Store(uint64(at))
			s.Stats()
			runtime.Gosched()
		}
	})
	start := s.segments.Load().first
	for i := 1; (i < writes || s.segments.Load().first < start+5) && s.Err() == nil; i++ {
		k := rand.IntN(keys)
		s.Append(&kv.Record{Key: keyOf(k), Value: le.AppendUint64(nil, uint64(i))}, false)
		lastWrite[k].Store(uint64(i))
		s.Validate(keyOf(k))
		put(s, fmt.Append(nil, "passing", i), "")
		s.Remove(fmt.Append(nil, "passing", i-2000))
		if i%200 == 0 {
			s.Maintain(kv.Position(flushed.Load()))
			runtime.Gosched()
		}
	}
	require.NoError(t, s.Close())
	others.Wait()
}

func TestRestartReplaysOnlyAShortTail(t *testing.T) {
	fs := memfs.New()
	filled(t, inMemory(fs), 20_000)
	s, report, err := Open(inMemory(fs))
	require.NoError(t, err)
	if runs := len(pathsEndingIn(fs, runSuffix)); report.Replayed > 100 || runs > maxRuns {
		t.Fatalf("replayed %d records over %d runs", report.Replayed, runs)
	}
	wantFilled(t, s, 20_000)
	settle(t, s)
	wantFilled(t, s, 20_000)
}

func TestAHurryPutsSnapshotsOffButBoundsTheReplay(t *testing.T) {
	fs := memfs.New()
	s := mustOpen(t, inMemory(fs))
	replayed := func() int {
		again, report, err := Open(inMemory(fs.Clone()))
		require.NoError(t, err)
		wantFilled(t, again, int(s.Len()))
		return report.Replayed
	}
	s.Hurry(true, 0)
	fill(t, s, 500)
	if replayed() != 500 {
		t.Errorf("a snapshot was written: a restart replays %d records", replayed())
	}
	fill(t, s, 5000)
	if replayed() > hurriedSnapshots*100 {
		t.Errorf("a restart replays %d records", replayed())
	}
	s.Hurry(false, 0)
	settle(t, s)
	if replayed() > 100 {
		t.Errorf("after the hurry a restart replays %d records", replayed())
	}
}

func TestAHurryLoadsTheIndexOnlyForALargeCatchUp(t *testing.T) {
	fs := memfs.New()
	s := filled(t, inMemory(fs), 600)
	require.NoError(t, s.Close())
	for expected, loads := range map[int64]bool{0: false, 10: false, 300: true} {
		s = mustOpen(t, inMemory(fs.Clone()))
		s.Hurry(true, expected)
		settle(t, s)
		assert.Equal(t, !loads, s.index.Loading(), "with %d keys expected", expected)
		wantFilled(t, s, 600)
		s.Hurry(false, expected)
		settle(t, s)
		assert.False(t, s.index.Loading(), "with %d keys expected: not loaded after the hurry", expected)
	}
}

func TestExistsCopiesNoValue(t *testing.T) {
	fs := memfs.New()
	s := filled(t, inMemory(fs), 100)
	require.NoError(t, s.Close())
	s = mustOpen(t, inMemory(fs))
	for _, loading := range []bool{true, false} {
		op := &kv.Op{Kind: kv.Exists, Key: keyOf(1)}
		s.ReadBatch([]*kv.Op{op})
		if s.index.Loading() != loading || !op.Found || cap(op.Result) > 0 {
			t.Errorf("loading %v: %+v", s.index.Loading(), op)
		}
		settle(t, s)
	}
}

func TestHotPathAllocatesNothing(t *testing.T) {
	opts := inMemory(memfs.New())
	opts.SegmentBytes = 1 << 20
	s := mustOpen(t, opts)
	r, stored := kv.Record{Key: keyOf(1), Value: make([]byte, 128)}, kv.Stored{}
	get := &kv.Op{Kind: kv.Get, Key: r.Key, Result: make([]byte, 0, 128)}
	allocations := testing.AllocsPerRun(500, func() {
		s.Lookup(r.Key, &stored)
		s.Append(&r, false)
		s.Validate(r.Key)
		s.Mark(r.Value)
		s.Remove(r.Value)
		s.Maintain(mustFlush(t, s))
		pin, _ := s.BeginRead()
		s.Prefetch([][]byte{r.Key})
		s.readOne(get)
		s.EndRead(pin)
	})
	require.Zero(t, allocations, "allocations")
}

func TestSizeLimits(t *testing.T) {
	fs := memfs.New()
	s := mustOpen(t, inMemory(fs))
	key, value := bytes.Repeat([]byte("k"), MaxKeyBytes), strings.Repeat("v", MaxValueBytes)
	put(s, key, value)
	put(s, key, value)
	put(s, nil, "")
	mustFlush(t, s)
	want := s.Stats().LiveBytes
	s = mustOpen(t, inMemory(fs))
	got, _ := read(s, key)
	if _, state := read(s, nil); string(got) != value || state != present || s.Stats().LiveBytes != want {
		t.Fatalf("%d bytes, empty key %d, %+v", len(got), state, s.Stats())
	}
	if end := s.End(); put(s, key, value+"v") != end || s.Err() == nil {
		t.Fatal("took too long a value")
	}
}

func TestFifthKeyWithOneHashIsRefused(t *testing.T) {
	s, _, err := open(inMemory(memfs.New()), 0)
	require.NoError(t, err)
	fill(t, s, maxTwins)
	wantFilled(t, s, maxTwins)
	put(s, keyOf(maxTwins), "")
	require.Error(t, s.Err(), "no fault")
}

func TestAnAbsentKeyDoesNotWaitForAnotherWithItsHash(t *testing.T) {
	s, _, err := open(inMemory(memfs.New()), 0)
	require.NoError(t, err)
	s.Append(&kv.Record{Key: keyOf(0), Value: []byte("value")}, false)
	reads := gets(2, keyOf)
	s.ReadBatch(reads)
	if reads[0].Status != kv.TryAgain || reads[1].Status != kv.OK || reads[1].Found {
		t.Fatalf("the invalid key reads as %+v, and the absent one as %+v", reads[0], reads[1])
	}
}

func TestClosedStoreRefuses(t *testing.T) {
	s := mustOpen(t, Options{Dir: t.TempDir(), SegmentBytes: 4096})
	end := put(s, keyOf(1), "value")
	require.NoError(t, errors.Join(s.Close(), s.Close()))
	_, reading := s.BeginRead()
	_, err := s.Flush()
	if reading || !errors.Is(err, ErrClosed) || s.Lookup(keyOf(1), new(kv.Stored)) || put(s, keyOf(1), "") != end || s.Maintain(end) {
		t.Fatalf("BeginRead %v, Flush %v", reading, err)
	}
}

func TestBadOptions(t *testing.T) {
	dir := t.TempDir()
	for want, opts := range map[string]Options{
		"needs a directory": {},
		"are both":          {Dir: dir, PmemDir: dir + "/"},
		"a segment of 5":    {Dir: dir, SegmentBytes: 5},
		"unknown medium":    {Dir: dir, Medium: "tape"},
	} {
		_, _, err := Open(opts)
		assert.ErrorContains(t, err, want)
	}
}

func TestSameSeedSameFiles(t *testing.T) {
	var runs [2]string
	for i := range runs {
		m := newModel(t, 7)
		for range 10 {
			m.runOnce()
		}
		for _, path := range m.fs.Paths() {
			runs[i] += path + string(m.fs.ReadFile(path))
		}
	}
	if runs[0] != runs[1] || runs[0] == "" {
		t.Fatal("two runs of one seed differ")
	}
}

func TestFailedIOAtCreationIsNeverDamage(t *testing.T) {
	for first := range 12 {
		for second := range 12 {
			fs := memfs.New()
			for _, n := range []int{first, second, 0} {
				fs.FailAt(n)
				_, _, err := Open(inMemory(fs))
				if _, damaged := errors.AsType[*DamageError](err); damaged || n == 0 && err != nil {
					t.Fatalf("after failures at %d and %d: %v", first, second, err)
				}
			}
		}
	}
}

func TestAThirdKeyOfOneHashIsCrowded(t *testing.T) {
	s, _, err := open(inMemory(memfs.New()), 0)
	require.NoError(t, err)
	put(s, keyOf(0), "")
	assert.False(t, s.Crowded(keyOf(1)))
	put(s, keyOf(1), "")
	assert.True(t, s.Crowded(keyOf(2)))
	assert.False(t, s.Crowded(keyOf(1)))
	s.Remove(keyOf(0))
	assert.False(t, s.Crowded(keyOf(2)))
}
