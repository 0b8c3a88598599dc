package store

import (
	"bytes"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/store/cpu"
	"github.com/healkv/heal/internal/store/memfs"
	"github.com/healkv/heal/pmem"
)

// frameOf says where a key's current frame is.
func frameOf(tb testing.TB, s *Store, key []byte) (path string, offset, size int) {
	var c found
	require.NoError(tb, s.find(key, &c))
	require.NotNil(tb, c.frame)
	return c.segment.path(), c.ref.offset(), len(c.frame)
}

// ruin damages a key's frame beyond what the syndrome can place.
func ruin(tb testing.TB, fs *memfs.FS, s *Store, key []byte) {
	path, offset, _ := frameOf(tb, s, key)
	for _, at := range []int{9, 12, 17, 24} {
		require.True(tb, fs.FlipBit(path, 8*(offset+at)+7))
	}
}

func wantDamaged(tb testing.TB, s *Store, key []byte) {
	tb.Helper()
	var got kv.Stored
	require.True(tb, s.Lookup(key, &got) && got.Damaged, "%s is %+v: %v", key, got, s.Err())
	reads := []*kv.Op{{Kind: kv.Get, Key: key}}
	s.ReadBatch(reads)
	require.Equal(tb, kv.TryAgain, reads[0].Status)
	require.Equal(tb, []uint64{s.Hash(key)}, s.Damaged(nil, s.Hash(key), 1))
}

func scrubAll(tb testing.TB, s *Store) {
	s.StartScrub()
	for i := 0; s.Stats().Scrubbing; i++ {
		require.Less(tb, i, 1000, s.Err())
		s.Maintain(0)
	}
}

// churn overwrites one key until the cleaner has passed all that the log had.
func churn(tb testing.TB, s *Store) {
	for last, i := s.active.number, 0; s.segments.Load().first <= last; i++ {
		require.Less(tb, i, 100_000, "the cleaner is stuck")
		put(s, []byte("churn"), valueOf(i))
		settle(tb, s)
	}
	s.Remove([]byte("churn"))
}

func TestSyndromePlacesAnyWrongByteOfAFrame(t *testing.T) {
	s := filled(t, inMemory(memfs.New()), 3)
	_, offset, size := frameOf(t, s, keyOf(1))
	g := s.active
	want := frame(bytes.Clone(g.data[offset : offset+size]))
	eachVariant(g.data[offset:offset+size], func(at int, mask byte) {
		if mask&(mask-1) == 0 || int(mask)%16 == at%16 {
			require.Equal(t, want, g.identify(offset, g.used), "byte %d, mask %x", at, mask)
		}
	})
}

func TestSyndromePlacesAFlippedBitOfTheLargestFrame(t *testing.T) {
	s, rng := mustOpen(t, inMemory(memfs.New())), rand.New(rand.NewPCG(1, 1))
	value := make([]byte, MaxValueBytes)
	for i := range value {
		value[i] = byte(rng.Uint32())
	}
	put(s, keyOf(0), string(value))
	_, offset, size := frameOf(t, s, keyOf(0))
	g := s.active
	want := frame(bytes.Clone(g.data[offset : offset+size]))
	for _, at := range []int{0, 10, 13, 25, size / 2, size - 1} {
		g.data[offset+at] ^= 4
		require.True(t, bytes.Equal(want, g.identify(offset, g.used)), "byte %d", at)
		g.data[offset+at] ^= 4
	}
	clear(g.data[offset : offset+512])
	assert.Equal(t, stretch{g.number, offset, g.used}, g.holeAt(offset, g.used).stretch)
}

func TestAChecksumsStartIsCarriedOverAnyLength(t *testing.T) {
	data := noise(1, MaxValueBytes)
	for _, n := range []int{0, 1, 8, 4097, MaxValueBytes} {
		const start = 0x9e3779b9
		assert.Equal(t, cpu.CRC32C(start, data[:n]), cpu.CRC32C(0, data[:n])^overBytes(start, n), "%d bytes", n)
	}
}

func BenchmarkIdentify(b *testing.B) {
	s := mustOpen(b, inMemory(memfs.New()))
	put(s, keyOf(0), string(noise(1, 1<<20-len(keyOf(0)))))
	_, offset, size := frameOf(b, s, keyOf(0))
	g := s.active
	g.data[offset+size/2] ^= 1
	for b.Loop() {
		require.NotNil(b, g.identify(offset, g.used))
	}
}

func TestAnyWrongByteOfAHeaderOrTheManifestIsCorrected(t *testing.T) {
	pristine, old := killedStore(t, 24)
	rng := rand.New(rand.NewPCG(1, 1))
	for _, path := range append(pathsEndingIn(pristine, segmentSuffix), "/d/MANIFEST") {
		size := stateOffset + 8
		if filepath.Base(path) == manifestName {
			size = len(pristine.ReadFile(path))
		}
		for at := range size {
			fs, data := pristine.Clone(), pristine.ReadFile(path)
			data[at] ^= byte(1 + rng.IntN(255))
			fs.WriteFile(path, data)
			s, report, err := Open(inMemory(fs))
			require.NoError(t, err, "%s at %d", path, at)
			require.Len(t, report.Corrected, 1)
			require.Equal(t, int64(at), wantDamage(t, report.Corrected[0], path))
			require.Equal(t, old.End(), s.End())
			wantFilled(t, s, 24)
			if size > headerBytes {
				require.Equal(t, data, fs.ReadFile(path+damagedSuffix))
			}
			_, report, err = Open(inMemory(fs))
			require.True(t, err == nil && report.Corrected == nil, "%+v, %v", report, err)
		}
	}
}

func TestTheStateWordIsCorrectedBesideADamagedFrame(t *testing.T) {
	fs, old := killedStore(t, 3)
	fs.FlipBit(old.active.path(), stateOffset*8+4)
	fs.FlipBit(old.active.path(), (headerBytes+30)*8)
	s, report, err := Open(inMemory(fs))
	require.NoError(t, err)
	assert.Len(t, report.Corrected, 1)
	assert.Equal(t, old.End(), s.End())
	assert.Equal(t, []uint64{s.Hash(keyOf(0))}, s.Damaged(nil, 0, 10))
}

func TestARottedRecordKeepsItsSummandWhenTheSumsAreLost(t *testing.T) {
	fs, old := killedStore(t, 3)
	summands := func(s *Store) (all []uint64) {
		s.Range(0, math.MaxUint64, func(found *kv.Placed) bool {
			all = append(all, found.Summand)
			return true
		})
		return append(all, s.Sum(0, math.MaxUint64))
	}
	want, path := summands(old), old.active.path()
	second := headerBytes + len(old.active.frameAt(headerBytes))
	require.NoError(t, old.Close())
	fs.FlipBit(path, (headerBytes+30)*8)
	fs.FlipBit(path, (second+16)*8)
	assert.Equal(t, want, summands(mustOpen(t, inMemory(fs.Clone()))), "two in one leaf")
	for _, sums := range pathsEndingIn(fs, sumsSuffix) {
		fs.FlipBit(sums, 0)
	}
	s := mustOpen(t, inMemory(fs))
	assert.Equal(t, want, summands(s), "the sums were made anew")
	assert.Equal(t, 2, s.DamagedLen())
}

func TestAFlippedBitOfTheStampIsCorrected(t *testing.T) {
	id := Identity{Cluster: "demo", Role: "node", ID: 1, Shards: 1}
	good := stamp{id, [16]byte{1, 2, 0xfe}}.encode()
	for bit := range 8 * len(good) {
		bad := bytes.Clone(good)
		bad[bit/8] ^= 1 << (bit % 8)
		require.Equal(t, good, correctStamp(bad), "bit %d", bit)
	}
	dir, bad := t.TempDir(), bytes.Clone(good)
	bad[40] ^= 2
	require.NoError(t, os.WriteFile(filepath.Join(dir, StampName), bad, 0o600))
	d, err := OpenDir(dir, id)
	require.NoError(t, err)
	defer d.Close()
	assert.True(t, d.Corrected())
	assert.NoError(t, d.Check())
	written, _ := os.ReadFile(filepath.Join(dir, StampName))
	assert.Equal(t, good, written)
}

// Traps 21 and 22: the older record must not come back, and the sums must not vouch for what was replaced.
func TestARuinedRecordStaysDamagedThroughCleaningAndRebuilds(t *testing.T) {
	fs := memfs.New()
	s := mustOpen(t, inMemory(fs))
	put(s, keyOf(7), "older")
	fill(t, s, 100)
	before := s.Sum(0, math.MaxUint64)
	ruin(t, fs, s, keyOf(7))
	churn(t, s)
	assert.Equal(t, int64(1), s.Stats().DamageFound, "the cleaner should have found it")
	for _, rebuild := range []bool{false, true} {
		require.NoError(t, s.Close())
		if rebuild {
			require.NoError(t, fs.Remove(pathsEndingIn(fs, runSuffix)[0]))
		}
		s = mustOpen(t, inMemory(fs))
		assert.Equal(t, []uint64{s.Hash(keyOf(7))}, s.Damaged(nil, 0, 10), "listed before anyone reads it")
		wantDamaged(t, s, keyOf(7))
		assert.Equal(t, before, s.Sum(0, math.MaxUint64))
	}
	put(s, keyOf(7), valueOf(7))
	assert.Empty(t, s.Damaged(nil, 0, 10))
	wantFilled(t, s, 100)
	wantFilledRanges(t, s, 100)
}

func TestAHoleInTheTailIsSnapshottedOnceFound(t *testing.T) {
	fs := memfs.New()
	s := filled(t, inMemory(fs), 5)
	ruin(t, fs, s, keyOf(2))
	_, _, err := Open(inMemory(fs.Clone()))
	wantDamage(t, err, s.active.path())

	scrubAll(t, s)
	settle(t, s)
	wantDamaged(t, mustOpen(t, inMemory(fs)), keyOf(2))
}

func TestAWideHoleCostsItsCurrentRecordsAndNoMark(t *testing.T) {
	fs := memfs.New()
	s := filled(t, inMemory(fs), 20)
	s.Mark([]byte("mark"))
	for i := 10; i < 30; i++ {
		put(s, keyOf(i), valueOf(i))
	}
	s.WriteOut()
	_, from, _ := frameOf(t, s, keyOf(8))
	_, to, _ := frameOf(t, s, keyOf(13))
	clear(s.active.data[from:to])
	scrubAll(t, s)
	stats := s.Stats()
	require.True(t, stats.Damaged == 5 && stats.DamageFound == 5 && stats.HarmlessDamage == 0, "%+v", stats)
	churn(t, s)
	for i := 8; i < 13; i++ {
		wantDamaged(t, s, keyOf(i))
		put(s, keyOf(i), valueOf(i))
	}
	require.NoError(t, s.Close())
	require.NoError(t, fs.Remove(pathsEndingIn(fs, runSuffix)[0]))
	s = mustOpen(t, inMemory(fs))
	wantFilled(t, s, 30)
	wantFilledRanges(t, s, 30)
	assert.Equal(t, "mark", string(s.LastMark()))
}

func TestDamageToAnOutdatedFrameIsOnlyCounted(t *testing.T) {
	fs := memfs.New()
	s := filled(t, inMemory(fs), 5000)
	path, offset, _ := frameOf(t, s, keyOf(1))
	put(s, keyOf(1), valueOf(1))
	fs.FlipBit(path, 8*offset+200)
	s.StartScrub()
	s.Maintain(0)
	stats := s.Stats()
	require.True(t, stats.Scrubbing && 0 < stats.ScrubDone && stats.ScrubDone < stats.ScrubTotal, "%+v", stats)
	scrubAll(t, s)
	scrubAll(t, s)
	stats = s.Stats()
	require.True(t, stats.HarmlessDamage == 1 && stats.DamageFound == 0 && stats.ScrubPasses == 2 &&
		stats.ScrubDone == int64(s.End()) && stats.ScrubbedBytes > 2*stats.ScrubTotal, "%+v", stats)
	wantFilled(t, s, 5000)
}

func TestEveryReaderWakesTheOwnerForDamage(t *testing.T) {
	all := func(*kv.Stored) bool { return true }
	for name, meet := range map[string]func(*Store){
		"ReadBatch": func(s *Store) { s.ReadBatch([]*kv.Op{{Key: keyOf(1)}}) },
		"ReadKeys":  func(s *Store) { s.ReadKeys(0, all) },
		"Lookup":    func(s *Store) { s.Lookup(keyOf(1), new(kv.Stored)) },
		"Range":     func(s *Store) { ranged(s, 0, math.MaxUint64) },
		"Since":     func(s *Store) { s.Since(0, everyKey) },
		"Scrub":     func(s *Store) { s.Scrub(0, 1<<20) },
	} {
		t.Run(name, func(t *testing.T) {
			fs, woken := memfs.New(), false
			opts := inMemory(fs)
			opts.Wake = func() { woken = true }
			var told []Extent
			opts.OnDamage = func(d *DamageError, _ bool) { told = append(told, Extent{File: d.File, Offset: d.Offset}) }
			s := filled(t, opts, 3)
			path, offset, _ := frameOf(t, s, keyOf(1))
			fs.FlipBit(path, 8*offset+200)
			woken = false
			meet(s)
			assert.True(t, woken)
			woken = false
			assert.Equal(t, []uint64{s.Hash(keyOf(1))}, s.Damaged(nil, 0, 10))
			woken = false
			s.Damaged(nil, 0, 10)
			s.Lookup(keyOf(1), new(kv.Stored))
			assert.False(t, woken, "known damage must not keep the owner busy")
			assert.Equal(t, []Extent{{File: path, Offset: int64(offset)}}, told)
			assert.NoError(t, s.Err())
		})
	}
}

func TestSinceSaysWhetherItNamesEveryKey(t *testing.T) {
	fs := memfs.New()
	s := filled(t, inMemory(fs), 4)
	since := func() (keys []string) {
		s.Since(0, func(key []byte, _ kv.Position) bool { keys = append(keys, string(key)); return true })
		return keys
	}
	path, offset, _ := frameOf(t, s, keyOf(0))
	fs.FlipBit(path, 8*(offset+frameHeaderBytes))
	assert.Equal(t, []string{"key-0", "key-1", "key-2", "key-3"}, since())
	assert.True(t, s.Since(0, everyKey))
	ruin(t, fs, s, keyOf(2))
	assert.Equal(t, []string{"key-0", "key-1", "key-3"}, since())
	assert.False(t, s.Since(0, everyKey))
	end := s.End()
	assert.True(t, s.Since(end, everyKey))
	s.MarkDamaged(s.Hash(keyOf(1)), kv.UnknownSummand(s.Hash(keyOf(1))))
	assert.False(t, s.Since(end, everyKey))
}

func TestDamageToAnInvalidRecordIsMendedByOpeningAgain(t *testing.T) {
	fs := memfs.New()
	s := filled(t, inMemory(fs), 3)
	s.Append(&kv.Record{Key: keyOf(1), Value: []byte("under way")}, false)
	s.WriteOut()
	ruin(t, fs, s, keyOf(1))
	s.Lookup(keyOf(1), new(kv.Stored))
	var unsettled *UnsettledDamageError
	require.ErrorAs(t, s.Close(), &unsettled)
	wantDamaged(t, mustOpen(t, inMemory(fs)), keyOf(1))
}

func TestARecordThatCanBeReadAgainIsNoLongerDamaged(t *testing.T) {
	fs := memfs.New()
	s := filled(t, inMemory(fs), 10)
	path, offset, _ := frameOf(t, s, keyOf(1))
	fs.FlipBit(path, 8*offset)
	ruin(t, fs, s, keyOf(2))
	wantDamaged(t, s, keyOf(1))
	put(s, keyOf(2), valueOf(2)) // two rotted records in a leaf lose both their summands
	fs.FlipBit(path, 8*offset)
	assert.Empty(t, s.Damaged(nil, 0, 10))
	wantFilledRanges(t, s, 10)
}

func TestDamageToOneOfSeveralKeysWithAHash(t *testing.T) {
	fs := memfs.New()
	s, _, err := open(inMemory(fs), 0)
	require.NoError(t, err)
	fill(t, s, 3)
	ruin(t, fs, s, keyOf(0))
	wantDamaged(t, s, keyOf(0))
	_, state := read(s, keyOf(2))
	assert.Equal(t, present, state)
	s.RemoveDamaged(s.Hash(keyOf(0)))
	assert.Equal(t, int64(2), s.Len())
	put(s, keyOf(0), valueOf(0))
	wantFilled(t, s, 3)
	wantFilledRanges(t, s, 3)
}

func TestSalvageTakesNoPlaceholderForAKey(t *testing.T) {
	fs := memfs.New()
	s := filled(t, seeded(fs, 5), 10)
	for i := 7; i < 10; i++ {
		s.MarkDamaged(s.Hash(keyOf(i)), kv.UnknownSummand(s.Hash(keyOf(i))))
	}
	put(s, keyOf(7), valueOf(7))
	s.RemoveDamaged(s.Hash(keyOf(8)))
	require.NoError(t, s.Close())
	report, err := Salvage(seeded(fs, 5))
	require.NoError(t, err)
	require.Len(t, report.Damage, 1)
	assert.Equal(t, HitCurrent, report.Damage[0].Hit)
	s, opened, err := Open(seeded(fs, 5))
	require.True(t, err == nil && !opened.Recounted && !opened.Reindexed && opened.Rebuilt == nil, "%+v, %v", opened, err)
	wantFilled(t, s, 8)
	wantFilledRanges(t, s, 8)
	assert.False(t, slices.ContainsFunc(ranged(s, 0, math.MaxUint64), func(p placed) bool { return p.damaged }))
}

func TestAWrongLengthLeadsNoReaderPastATrimmedEnd(t *testing.T) {
	opts := Options{Dir: t.TempDir(), Medium: pmem.Emulated, SegmentBytes: 64 << 10, Background: func(job func()) { job() }}
	s := filled(t, opts, 3)
	defer s.Close()
	g := s.active
	put(s, []byte("large"), string(make([]byte, 64<<10)))
	mustFlush(t, s)
	s.trim()
	_, offset, _ := frameOf(t, s, keyOf(1))
	g.data[offset+8+(valueShift+14)/8] ^= 1 << ((valueShift + 14) % 8)
	wantDamaged(t, s, keyOf(1))
}

func everyKey([]byte, kv.Position) bool { return true }

func TestAHoleEndsAtFramesThatAreNotWrittenOutYet(t *testing.T) {
	fs := memfs.New()
	s := filled(t, inMemory(fs), 2)
	ruin(t, fs, s, keyOf(1))
	put(s, keyOf(2), "staged")
	var keys []string
	s.Since(0, func(key []byte, _ kv.Position) bool { keys = append(keys, string(key)); return true })
	assert.Equal(t, []string{"key-0", "key-2"}, keys)
}
