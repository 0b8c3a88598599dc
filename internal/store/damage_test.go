package store

import (
	"bytes"
	"errors"
	"hash/crc32"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/healkv/heal/internal/clock"
	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/kv/invariant"
	"github.com/healkv/heal/internal/store/memfs"
	"github.com/healkv/heal/pmem"
)

// killedStore holds count keys and a mark, all flushed, in several segments, with a snapshot and a tail.
func killedStore(t testing.TB, count int) (*memfs.FS, *Store) {
	fs := memfs.New()
	opts := inMemory(fs)
	opts.SegmentBytes = 1024
	s := filled(t, opts, count)
	s.Mark([]byte("mark"))
	mustFlush(t, s)
	return fs, s
}

func TestMissingEmptyOrCutFile(t *testing.T) {
	pristine, old := killedStore(t, 60)
	for _, path := range pristine.Paths() {
		for _, size := range []int{-1, 0, 30, 70} {
			fs := pristine.Clone()
			if size < 0 {
				require.NoError(t, fs.Remove(path))
			} else {
				fs.WriteFile(path, fs.ReadFile(path)[:min(size, len(fs.ReadFile(path))-1)])
			}
			s, report, err := Open(inMemory(fs))
			switch {
			case path == old.spares.ready.Load().path() && (size < 0 || size >= headerBytes):
			case strings.HasSuffix(path, runSuffix) || strings.HasSuffix(path, sumsSuffix):
				if report.Rebuilt == nil || report.Rebuilt.File != path {
					t.Fatalf("%s of %d bytes: %+v, %v", path, size, report, err)
				}
			default:
				wantDamage(t, err, path)
				require.NoError(t, wipe(inMemory(fs)))
				wantFilled(t, mustOpen(t, inMemory(fs)), 0)
				continue
			}
			require.NoError(t, err)
			wantFilled(t, s, 60)
		}
	}
}

func TestTornTailIsDroppedAndReported(t *testing.T) {
	for name, tear := range map[string]func(data []byte, end int) ([]byte, int){
		"zeros":   func(data []byte, _ int) ([]byte, int) { return append(data, make([]byte, 100)...), 0 },
		"garbage": func(data []byte, end int) ([]byte, int) { return data, copy(data[end:], "some garbage") },
		"half a record": func(data []byte, end int) ([]byte, int) {
			return data, copy(data[end:], data[headerBytes:headerBytes+40])
		},
		"garbage added to the file": func(data []byte, end int) ([]byte, int) {
			data = append(append(data, make([]byte, 200<<10)...), "garbage"...)
			return data, len(data) - end
		},
	} {
		t.Run(name, func(t *testing.T) {
			fs, old := killedStore(t, 30)
			path, end := old.active.path(), old.active.used
			data, torn := tear(fs.ReadFile(path), end)
			fs.WriteFile(path, data)
			s, report, err := Open(inMemory(fs))
			require.NoError(t, err)
			wantFilled(t, s, 30)
			if (report.Torn == nil) != (torn == 0) || torn > 0 && *report.Torn != (Extent{path, int64(end), int64(torn)}) {
				t.Fatalf("reported %v, want %d bytes at %d", report.Torn, torn, end)
			}
			_, report, _ = Open(inMemory(fs))
			if report.Torn != nil || report.End != old.End() {
				t.Fatalf("the second Open reports %+v", report)
			}
		})
	}
}

func TestRecordAfterATornOneNeverReturns(t *testing.T) {
	fs := memfs.New()
	s := mustOpen(t, inMemory(fs))
	put(s, []byte("torn"), "value")
	put(s, []byte("stale"), "value")
	fs.FlipBit(s.active.path(), headerBytes*8)
	s = mustOpen(t, inMemory(fs))
	put(s, []byte("torn"), "value") // ends just where the stale one starts
	mustFlush(t, s)
	s = mustOpen(t, inMemory(fs))
	if _, state := read(s, []byte("stale")); state != absent || s.Len() != 1 {
		t.Fatalf("state %d, %d records", state, s.Len())
	}
}

func TestMarksVouchWhenPowerLossLeftTheHeaderBehind(t *testing.T) {
	fs := memfs.New()
	s := filled(t, inMemory(fs), 3)
	s.Mark([]byte("mark"))
	mustFlush(t, s)
	s.active.setState(headerBytes)
	fs.FlipBit(s.active.path(), (headerBytes+30)*8)
	again := mustOpen(t, inMemory(fs.Clone()))
	assert.Equal(t, s.End(), again.End())
	assert.Equal(t, []uint64{s.Hash(keyOf(0))}, again.Damaged(nil, 0, 10))

	fs.FlipBit(s.active.path(), (headerBytes+40)*8)
	_, _, err := Open(inMemory(fs))
	wantDamage(t, err, s.active.path())
}

func TestDamageInALargeSnapshotIsLatchedThenRebuilt(t *testing.T) {
	fs, s := killedStore(t, 100)
	require.NoError(t, s.Close())
	s = mustOpen(t, inMemory(fs))
	path := pathsEndingIn(fs, runSuffix)[0]
	fs.FlipBit(path, 5) // after Open, which checks a small snapshot whole
	for k := range 100 {
		if _, state := read(s, keyOf(k)); state == absent {
			t.Fatalf("key %d is absent", k)
		}
	}
	wantDamage(t, s.Close(), path)
	wantFilled(t, mustOpen(t, inMemory(fs)), 100)
}

func TestNewerFormatIsNotDamage(t *testing.T) {
	fs, s := killedStore(t, 1)
	segment := fs.Clone()
	data := segment.ReadFile(s.active.path())
	data[8] = format + 1
	le.PutUint32(data[12:], headerChecksum(data))
	segment.WriteFile(s.active.path(), data)

	data = fs.ReadFile("/d/MANIFEST")
	data[8] = format + 1
	le.PutUint32(data[len(data)-4:], crc32.Checksum(data[:len(data)-4], castagnoli))
	fs.WriteFile("/d/MANIFEST", data)
	for _, fs := range []*memfs.FS{fs, segment} {
		before := fs.Paths()
		_, _, err := Open(inMemory(fs))
		_, salvaging := Salvage(inMemory(fs))
		if !errors.Is(err, ErrNewerFormat) || !errors.Is(salvaging, ErrNewerFormat) || !slices.Equal(before, fs.Paths()) {
			t.Fatalf("Open: %v; Salvage: %v; files: %v", err, salvaging, fs.Paths())
		}
	}
}

func TestTruncationUnderARunningStoreIsDamageNotSIGBUS(t *testing.T) {
	for name, touch := range map[string]func(*Store){
		"Read":      func(s *Store) { read(s, keyOf(1)) },
		"ReadBatch": func(s *Store) { s.ReadBatch([]*kv.Op{{Key: keyOf(1)}}) },
		"Lookup":    func(s *Store) { s.Lookup(keyOf(1), new(kv.Stored)) },
		"Append":    func(s *Store) { put(s, []byte("new"), "") },
		"Mark":      func(s *Store) { s.Mark([]byte("mark")) },
		"Since":     func(s *Store) { s.Since(0, func([]byte, kv.Position) bool { return true }) },
		"Scan":      func(s *Store) { s.ReadKeys(0, func(*kv.Stored) bool { return true }) },
		"Flush":     func(s *Store) { _, _ = s.Flush() },
		"Close":     func(s *Store) { s.Close() },
	} {
		t.Run(name, func(t *testing.T) {
			s := mustOpen(t, Options{Dir: t.TempDir(), Medium: pmem.Emulated, SegmentBytes: 64 << 10})
			defer s.Close()
			put(s, keyOf(1), "value")
			require.NoError(t, os.Truncate(s.active.path(), 0))
			touch(s)
			wantDamage(t, s.Err(), s.active.path())
		})
	}
}

func TestGuardsPassABrokenInvariantOn(t *testing.T) {
	for name, breakOne := range map[string]func(*Store){
		"guard":   func(s *Store) { s.flushed.Add(1); _, _ = s.Flush() },
		"guarded": func(s *Store) { _ = s.disk.guarded(func() error { s.dropSegmentsBefore(2); return nil }) },
	} {
		t.Run(name, func(t *testing.T) {
			s := mustOpen(t, inMemory(memfs.New()))
			defer func() {
				if _, broken := recover().(invariant.Broken); !broken || s.Err() != nil {
					t.Errorf("it was taken for a fault: %v", s.Err())
				}
			}()
			breakOne(s)
		})
	}
}

func TestScrubFindsDamageThatNobodyReads(t *testing.T) {
	woken := clock.NewSignal()
	s := mustOpen(t, Options{Dir: t.TempDir(), SegmentBytes: 64 << 10, Wake: woken.Raise})
	defer s.Close()
	put(s, keyOf(1), "value")
	s.WriteOut()
	f, err := os.OpenFile(s.active.path(), os.O_WRONLY, 0)
	require.NoError(t, err)
	_, err = f.WriteAt([]byte("X"), headerBytes+frameHeaderBytes)
	require.NoError(t, errors.Join(err, f.Close()))
	_, _ = s.Flush() // the scrub may be first
	for deadline := time.After(time.Minute); len(s.Damaged(nil, 0, 1)) == 0; {
		select {
		case <-woken:
		case <-deadline:
			t.Fatal("no damage was found")
		}
	}
	assert.Equal(t, []uint64{s.Hash(keyOf(1))}, s.Damaged(nil, 0, 10))
	assert.NoError(t, s.Err())
}

func TestWipeLeavesTheOldStoreOrAnEmptyOne(t *testing.T) {
	outcomes := map[int64]int{}
	for seed := range uint64(150) {
		fs, rng := memfs.New(), rand.New(rand.NewPCG(seed, 2))
		opts := inMemory(fs)
		opts.PmemDir = "/p"
		filled(t, opts, 100)
		fs.WriteFile("/d/notes.txt", []byte("not the store's"))
		fs.FailFrom(1 + rng.IntN(20))
		err := wipe(opts)
		fs.Crash(rng)
		s := mustOpen(t, opts)
		outcomes[s.Len()]++
		if err == nil || s.Len() == 0 {
			wantFilled(t, s, 0)
		} else {
			wantFilled(t, s, 100)
		}
		require.NotNil(t, fs.ReadFile("/d/notes.txt"), "a foreign file was deleted")
	}
	require.Len(t, outcomes, 2)
}

func TestSalvageKeepsWhatIsReadable(t *testing.T) {
	const keys = 60
	pristine, old := killedStore(t, keys)
	old.Remove(keyOf(0))
	put(old, keyOf(1), "newer")
	mustFlush(t, old)
	all := old.segments.Load().all
	lost := map[string]bool{string(all[3].frameAt(headerBytes).key()): true, string(keyOf(0)): true}
	for at := headerBytes; at < all[1].used; at += len(all[1].frameAt(at)) {
		lost[string(all[1].frameAt(at).key())] = true
	}
	wantLost := []Extent{{File: all[1].path()}, {all[3].path(), headerBytes, int64(len(all[3].frameAt(headerBytes)))}}
	require.NoError(t, pristine.Remove(all[1].path()))
	pristine.FlipBit(all[3].path(), (headerBytes+10)*8)

	for failAt := range 60 {
		fs := pristine.Clone()
		if failAt%2 == 1 {
			fs.FlipBit("/d/MANIFEST", 100)
		}
		fs.FailFrom(failAt)
		report, err := Salvage(inMemory(fs))
		fs.Crash(rand.New(rand.NewPCG(uint64(failAt), 3)))
		if err != nil {
			report, err = Salvage(inMemory(fs))
		}
		require.NoError(t, err)
		if report.Keys != int64(keys-len(lost)) || !report.Mark || failAt == 0 && !slices.Equal(extents(report.Damage), wantLost) {
			t.Fatalf("interrupted at %d: %+v, want lost %v", failAt, report, wantLost)
		}
		s := mustOpen(t, inMemory(fs))
		for k := range keys {
			want := valueOf(k)
			if lost[string(keyOf(k))] {
				want = ""
			} else if k == 1 {
				want = "newer"
			}
			if value, _ := read(s, keyOf(k)); string(value) != want {
				t.Fatalf("interrupted at %d: key %d is %q, want %q", failAt, k, value, want)
			}
		}
		listed := int64(0)
		s.Since(old.End(), func([]byte, kv.Position) bool { listed++; return true })
		if !bytes.Equal(s.LastMark(), []byte("mark")) || listed != report.Keys || s.Err() != nil {
			t.Fatalf("mark %q, %d listed: %v", s.LastMark(), listed, s.Err())
		}
	}
}

func TestASalvagedLogBeginsBeyondOneWhoseSegmentsAreGone(t *testing.T) {
	fs, old := killedStore(t, 60)
	require.NoError(t, old.Close())
	m, err := old.disk.readManifest()
	require.NoError(t, err)
	m.position = 1000 << offsetBits
	require.NoError(t, old.disk.writeManifest(&m))
	for _, g := range old.segments.Load().all {
		require.NoError(t, fs.Remove(g.path()))
	}
	_, err = Salvage(inMemory(fs))
	require.NoError(t, err)
	assert.Greater(t, mustOpen(t, inMemory(fs)).End(), m.position, "the new log must end after the old one")
}
