package store

import (
	"errors"
	"hash/crc32"
	"math"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/store/memfs"
)

// goldenFS holds testdata/format1: a killed store with a cleaned log, a snapshot and a tail. Never regenerate it.
func goldenFS(tb testing.TB) *memfs.FS {
	fs := memfs.New()
	entries, err := os.ReadDir("testdata/format1")
	require.NoError(tb, err)
	for _, e := range entries {
		data, err := os.ReadFile(filepath.Join("testdata/format1", e.Name()))
		require.NoError(tb, err)
		fs.WriteFile("/d/"+e.Name(), data)
	}
	return fs
}

var goldenRecord = kv.Record{
	Key: []byte("tombstone"), Tombstone: true, RMW: true,
	Timestamp: kv.Timestamp{Version: 1<<40 + 1, Incarnation: 1<<20 + 2, Node: 203},
}

func TestFormat1OpensForEver(t *testing.T) {
	s, report, err := Open(inMemory(goldenFS(t)))
	require.NoError(t, err)
	var got kv.Stored
	if report.Rebuilt != nil || report.Torn != nil || report.Replayed == 0 || string(s.LastMark()) != "golden" ||
		!s.Lookup(goldenRecord.Key, &got) || !sameRecord(&got.Record, &goldenRecord) {
		t.Fatalf("%+v, mark %q, %+v", report, s.LastMark(), got)
	}
	// One key for each of the hash function's ranges of length.
	for _, size := range []int{0, 3, 8, 16, 128, 240, 300} {
		_, state := read(s, make([]byte, size))
		require.Equal(t, present, state, "the key of %d bytes", size)
		s.Remove(make([]byte, size))
	}
	s.Remove(goldenRecord.Key)
	wantFilled(t, s, 20)
}

// FuzzOpen overwrites part of a file, and may repair the checksums to get past them.
func FuzzOpen(f *testing.F) {
	golden := goldenFS(f)
	paths := golden.Paths()
	for i := range paths {
		f.Add(uint8(i), uint16(32), []byte{0xff, 0xff}, false)
		f.Add(uint8(i), uint16(40), []byte{1}, true)
		f.Add(uint8(i), uint16(72), []byte{2}, true)
	}
	f.Fuzz(func(t *testing.T, which uint8, offset uint16, patch []byte, repair bool) {
		fs, path := golden.Clone(), paths[int(which)%len(paths)]
		data := fs.ReadFile(path)
		at := int(offset) % len(data)
		data = append(data, patch[copy(data[at:], patch):]...)
		if repair {
			repairChecksums(path, data)
		}
		fs.WriteFile(path, data)
		if _, err := Salvage(inMemory(fs.Clone())); err != nil && !repair {
			t.Fatal(err)
		}
		s, _, err := Open(inMemory(fs))
		if err == nil {
			for k := range 20 {
				if value, state := read(s, keyOf(k)); !repair && state != faulted && state != invalid && string(value) != valueOf(k) {
					t.Fatalf("key %d reads as %q, state %d", k, value, state)
				}
			}
			s.Range(0, math.MaxUint64, func(*kv.Placed) bool { return true })
			s.Since(0, func([]byte, kv.Position) bool { return true })
			for k := range 200 {
				put(s, keyOf(k%20), valueOf(k))
				at, _ := s.Flush()
				s.Maintain(at)
			}
			err = s.Close()
		}
		if _, damaged := errors.AsType[*DamageError](err); err != nil && !damaged && !repair {
			t.Fatal(err)
		}
	})
}

func repairChecksums(path string, data []byte) {
	seal := func(b []byte) { le.PutUint32(b[len(b)-4:], crc32.Checksum(b[:len(b)-4], castagnoli)) }
	switch filepath.Ext(path) {
	case runSuffix:
		for at := 0; at+256 <= len(data); at += 256 {
			seal(data[at : at+256])
		}
	case segmentSuffix:
		le.PutUint32(data[12:], headerChecksum(data))
		le.PutUint64(data[stateOffset:], stateWord(le.Uint32(data[stateOffset:])))
		for at := headerBytes; at+frameHeaderBytes <= len(data); {
			end := at + frame(data[at:]).shape().frameBytes()
			if end > len(data) {
				break
			}
			le.PutUint32(data[at:], crc32.Update(salt(le.Uint64(data[24:]), at), castagnoli, data[at+4:end]))
			at = end
		}
	default:
		seal(data)
	}
}
