package store

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/store/memfs"
	"github.com/healkv/heal/internal/store/sums"
)

// placed is what Range must show of a record.
type placed struct {
	hash, summand      uint64
	key                string
	tombstone, damaged bool
}

func placedOf(s *Store, r *kv.Record) placed {
	p := placed{hash: s.Hash(r.Key), key: string(r.Key), tombstone: r.Tombstone}
	if !r.Tombstone {
		p.summand = kv.Summand(p.hash, r.Timestamp, len(r.Value))
	}
	return p
}

func byHashAndKey(a, b placed) int {
	return cmp.Or(cmp.Compare(a.hash, b.hash), cmp.Compare(a.key, b.key))
}

func ranged(s *Store, first, last uint64) (all []placed) {
	s.Range(first, last, func(p *kv.Placed) bool {
		all = append(all, placed{p.Hash, p.Summand, string(p.Key), p.Tombstone, p.Damaged})
		return true
	})
	return all
}

// wantRanges checks Sum and Range over everything, and over ranges that are aligned, arbitrary, or end beside a record.
func wantRanges(tb testing.TB, s *Store, rng *rand.Rand, all []placed) {
	tb.Helper()
	slices.SortFunc(all, byHashAndKey)
	near := func() uint64 { return all[rng.IntN(len(all))].hash + rng.Uint64N(3) - 1 }
	for i := range 7 {
		first, last := rng.Uint64(), rng.Uint64()
		switch within := uint64(math.MaxUint64) >> rng.IntN(s.Depth()+3); {
		case i == 0:
			first, last = 0, math.MaxUint64
		case i%3 == 0:
			first, last = first&^within, first|within
		case i%3 == 1 && len(all) > 0:
			first, last = near(), near()
		}
		first, last = min(first, last), max(first, last)
		var want []placed
		var sum uint64
		for _, p := range all {
			if first <= p.hash && p.hash <= last {
				want, sum = append(want, p), sum+p.summand
			}
		}
		gotSum, got := s.Sum(first, last), ranged(s, first, last)
		sorted := slices.IsSortedFunc(got, func(a, b placed) int { return cmp.Compare(a.hash, b.hash) })
		slices.SortFunc(got, byHashAndKey)
		if gotSum != sum || !sorted || !slices.Equal(got, want) {
			tb.Fatalf("from %x to %x: sum %x of %v, want %x of %v (%v)", first, last, gotSum, got, sum, want, s.Err())
		}
	}
}

// wantFilledRanges is wantRanges for a store that fill has written.
func wantFilledRanges(tb testing.TB, s *Store, count int) {
	tb.Helper()
	var all []placed
	for i := range count {
		all = append(all, placedOf(s, &kv.Record{Key: keyOf(i), Value: []byte(valueOf(i)), Timestamp: kv.Timestamp{Version: 2, Node: 1}}))
	}
	wantRanges(tb, s, rand.New(rand.NewPCG(uint64(count), 4)), all)
}

func seeded(fs *memfs.FS, seed uint64) Options {
	opts := inMemory(fs)
	opts.HashSeed = seed
	return opts
}

func TestSumsGrowAndSurviveAsBasesAndDeltas(t *testing.T) {
	const keys = 24_000
	fs := memfs.New()
	s := mustOpen(t, inMemory(fs))
	deltas, folds, before, depth := 0, 0, 0, 0
	for i := range 2 * keys {
		s.Append(&kv.Record{Key: keyOf(i % keys), Value: []byte(valueOf(i % keys)), Timestamp: kv.Timestamp{Version: uint64(1 + i/keys), Node: 1}}, true)
		if i%64 == 0 {
			mustFlush(t, s)
			s.Maintain(0)
		}
		stored := s.snapshots.durable.sums
		if len(stored.files) > before {
			deltas++
		} else if len(stored.files) < before && stored.depth == depth {
			folds++
		}
		before, depth = len(stored.files), stored.depth
	}
	mustFlush(t, s)
	require.True(t, deltas > 50 && folds > 2, "%d deltas and %d folds", deltas, folds)
	assert.Equal(t, sums.DepthFor(keys), s.Depth())
	assert.LessOrEqual(t, s.Stats().SumBytes, int64(2*keys))
	wantFilledRanges(t, s, keys)

	again, report, err := Open(inMemory(fs))
	require.NoError(t, err)
	require.True(t, !report.Recounted && report.Replayed > 0 && report.Replayed < 200, "%+v", report)
	require.NotEmpty(t, again.sums.owed, "the replay should put its lookups off")
	wantFilledRanges(t, again, keys)
	assert.True(t, again.index.Loading(), "the index should still be served from its runs")
	assert.Len(t, pathsEndingIn(fs, sumsSuffix), len(again.snapshots.durable.sums.files))
}

func TestSumsAreSizedForTheKeysThatARecoveryExpects(t *testing.T) {
	s := mustOpen(t, inMemory(memfs.New()))
	s.Hurry(true, 100_000)
	s.Maintain(0)
	assert.Equal(t, sums.DepthFor(100_000), s.Depth())
	fill(t, s, 300)
	wantFilledRanges(t, s, 300)
}

func TestSumsThatAreFarTooCoarseAreRefinedByOpen(t *testing.T) {
	fs := memfs.New()
	s := mustOpen(t, inMemory(fs))
	for i := range 2000 {
		put(s, keyOf(i), valueOf(i))
	}
	require.NoError(t, s.Close())
	s = mustOpen(t, inMemory(fs))
	assert.Equal(t, sums.DepthFor(2000), s.Depth())
	wantFilledRanges(t, s, 2000)
}

func TestBadSumsAreRebuiltAndReported(t *testing.T) {
	fs := memfs.New()
	require.NoError(t, filled(t, inMemory(fs), 500).Close())
	path := pathsEndingIn(fs, sumsSuffix)[0]
	fs.FlipBit(path, 8*30)
	s, report, err := Open(inMemory(fs))
	require.NoError(t, err)
	require.True(t, report.Recounted && report.Rebuilt.File == path, "%+v", report)
	wantFilledRanges(t, s, 500)

	require.NoError(t, s.Close())
	s, report, err = Open(inMemory(fs))
	require.True(t, err == nil && !report.Recounted, "%+v, %v", report, err)
	wantFilledRanges(t, s, 500)

	path = pathsEndingIn(fs, sumsSuffix)[0]
	require.NoError(t, fs.Remove(path))
	s.watchFiles(0)
	wantDamage(t, s.Err(), path)
}

func TestAStoreOfTheReleaseTakesOnItsClustersOrder(t *testing.T) {
	fs := goldenFS(t)
	own, report, err := Open(inMemory(fs.Clone()))
	require.True(t, err == nil && report.Recounted && !report.Reindexed, "%+v, %v", report, err)
	s, report, err := Open(seeded(fs, 77))
	require.True(t, err == nil && report.Reindexed && s.Order() == 77, "%+v, %v", report, err)

	var all []placed
	own.Range(0, math.MaxUint64, func(r *kv.Placed) bool { all = append(all, placedOf(s, &r.Record)); return true })
	require.Len(t, all, 28)
	wantRanges(t, s, rand.New(rand.NewPCG(1, 1)), all)
	require.NoError(t, s.Close())
	s, report, err = Open(seeded(fs, 77))
	require.True(t, err == nil && !report.Reindexed && !report.Recounted && report.Replayed == 0, "%+v, %v", report, err)
	wantRanges(t, s, rand.New(rand.NewPCG(1, 2)), all)
	assert.Equal(t, "golden", string(s.LastMark()))
}

func TestAStoreThatCannotBeIndexedAnewKeepsItsOrder(t *testing.T) {
	for name, spoil := range map[string]func(*memfs.FS, *Store){
		"a placeholder": func(_ *memfs.FS, s *Store) { s.MarkDamaged(s.Hash(keyOf(3)), kv.UnknownSummand(s.Hash(keyOf(3)))) },
		"a hole":        func(fs *memfs.FS, s *Store) { ruin(t, fs, s, keyOf(3)) },
	} {
		t.Run(name, func(t *testing.T) {
			fs := memfs.New()
			s := filled(t, seeded(fs, 5), 200)
			spoil(fs, s)
			require.NoError(t, s.Close())
			s, report, err := Open(seeded(fs, 6))
			require.True(t, err == nil && report.OwnOrder != nil && !report.Reindexed && s.Order() == 5, "%+v, %v", report, err)
			wantDamaged(t, s, keyOf(3))
			put(s, keyOf(3), valueOf(3))
			wantFilled(t, s, 200)
			wantFilledRanges(t, s, 200)
		})
	}
}

func TestRekeyIsDurableAndOnlyForAStoreWithoutRecords(t *testing.T) {
	fs := memfs.New()
	s := mustOpen(t, inMemory(fs))
	s.Mark([]byte("mark"))
	require.NoError(t, s.Rekey(9))
	s.MarkDamaged(s.Hash(keyOf(0)), kv.UnknownSummand(s.Hash(keyOf(0))))
	mustFlush(t, s)
	fs.Crash(rand.New(rand.NewPCG(1, 1)))
	s, report, err := Open(seeded(fs, 9))
	require.True(t, err == nil && !report.Reindexed && s.Order() == 9, "%+v, %v", report, err)
	wantDamaged(t, s, keyOf(0))

	require.ErrorIs(t, s.Rekey(10), ErrNotEmpty)
	s.Remove(keyOf(0))
	require.ErrorIs(t, s.Rekey(10), ErrNotEmpty)
	assert.NoError(t, s.Rekey(9))
}

func TestRangeStopsWhenToldTo(t *testing.T) {
	s, seen := filled(t, inMemory(memfs.New()), 1000), 0
	s.Range(0, math.MaxUint64, func(*kv.Placed) bool { seen++; return seen < 500 })
	assert.Equal(t, 500, seen)
}
