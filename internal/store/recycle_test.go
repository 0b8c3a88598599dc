package store

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/healkv/heal/internal/store/memfs"
	"github.com/healkv/heal/pmem"
)

// untilRecycled overwrites ten keys until the open segment is a recycled one that is hardly used.
func untilRecycled(t *testing.T, s *Store) {
	for i := 0; !s.active.recycled || s.active.used > s.active.size/4; i++ {
		require.Less(t, i, 10_000, "no segment was recycled")
		put(s, keyOf(i%10), valueOf(i%10))
		settle(t, s)
	}
}

func inPlace(dir string, medium pmem.Medium) Options {
	return Options{Dir: dir, Medium: medium, SegmentBytes: 8192, Background: func(job func()) { job() }}
}

func TestOldFramesAreNeitherRecordsNorATornTail(t *testing.T) {
	for _, medium := range []pmem.Medium{pmem.File, pmem.Emulated} {
		t.Run(string(medium), func(t *testing.T) {
			opts := inPlace(t.TempDir(), medium)
			s := mustOpen(t, opts)
			untilRecycled(t, s)
			end := s.End()
			require.NotZero(t, tornBytes(s.active.data[s.active.used:]), "no old frames follow")
			kill(s)

			found, err := Inspect(opts, func(int64) {})
			require.NoError(t, err)
			assert.Empty(t, found.Damage)
			assert.Empty(t, found.Torn)
			s, report, err := Open(opts)
			require.NoError(t, err)
			assert.True(t, report.Recycled)
			assert.Nil(t, report.Torn)
			assert.Equal(t, end, report.End)
			wantFilled(t, s, 10)
			require.NoError(t, s.Close())
		})
	}
}

func TestAnOldFrameInPlaceOfAnEndMarkIsNoRecord(t *testing.T) {
	fs := memfs.New()
	opts := inMemory(fs)
	opts.Medium = pmem.DAX
	s := mustOpen(t, opts)
	untilRecycled(t, s)
	g, before := s.active, bytes.Clone(s.active.data)
	end := put(s, keyOf(1), valueOf(1))
	copy(g.data[g.used:], before[g.used:]) // the power failed before its cache line was written
	require.True(t, frame(g.data[g.used:]).shape().plausible(g.data[g.used:]), "no old frame starts there")
	again, report, err := Open(opts)
	require.NoError(t, err)
	assert.Equal(t, end, report.End)
	wantFilled(t, again, 10)
}

func TestATornFrameInARecycledSegmentIsReported(t *testing.T) {
	fs := memfs.New()
	s := mustOpen(t, inMemory(fs))
	untilRecycled(t, s)
	at := s.active.used
	put(s, keyOf(1), strings.Repeat("torn", 10))
	s.WriteOut()
	clear(s.active.data[at+frameHeaderBytes : s.active.used])
	again, report, err := Open(inMemory(fs))
	require.NoError(t, err)
	assert.Equal(t, &Extent{s.active.path(), int64(at), int64(s.active.used - at)}, report.Torn)
	wantFilled(t, again, 10)
}

func TestZerosBeforeAMarkThatVouchesAreNoEndMark(t *testing.T) {
	fs := memfs.New()
	s := mustOpen(t, inMemory(fs))
	untilRecycled(t, s)
	g, at := s.active, s.active.used
	put(s, keyOf(1), "durable")
	mustFlush(t, s)
	s.Mark([]byte("mark"))
	s.WriteOut()
	g.setState(at) // as after a loss of power
	clear(g.data[at:][:frameHeaderBytes])
	_, _, err := Open(inMemory(fs))
	assert.EqualValues(t, at, wantDamage(t, err, g.path()))
	found, err := Inspect(inMemory(fs), func(int64) {})
	require.NoError(t, err)
	assert.NotEmpty(t, found.Damage)
}

func TestASegmentWithAnotherNameIsNotRecycled(t *testing.T) {
	s := mustOpen(t, inPlace(t.TempDir(), pmem.File))
	defer s.Close()
	fill(t, s, 300)
	first, copied := s.segments.Load().all[0], filepath.Join(t.TempDir(), "copy")
	require.True(t, first.sealed.Load())
	require.NoError(t, os.Link(first.path(), copied))
	before, err := os.ReadFile(copied)
	require.NoError(t, err)
	for range 5 {
		fill(t, s, 300)
		settle(t, s)
	}
	untilRecycled(t, s)
	after, err := os.ReadFile(copied)
	require.NoError(t, err)
	assert.Equal(t, before, after)
}

func TestASegmentThatHadDamageIsNotRecycled(t *testing.T) {
	fs := memfs.New()
	s := filled(t, inMemory(fs), 100)
	bad := s.segments.Load().all[0].mapping
	ruin(t, fs, s, keyOf(1))
	for range 5 {
		fill(t, s, 100)
		settle(t, s)
	}
	untilRecycled(t, s)
	assert.False(t, bad.recycled)
}

func TestOnlyTheNewestSegmentsHoldDescriptorsAndCloseLeavesNoSpareFile(t *testing.T) {
	dir := t.TempDir()
	s := filled(t, inPlace(dir, pmem.File), 2000)
	for range 3 {
		fill(t, s, 2000)
		settle(t, s)
	}
	open := func() int {
		links, _ := filepath.Glob("/proc/self/fd/*")
		return len(slices.DeleteFunc(links, func(link string) bool {
			target, _ := os.Readlink(link)
			return !strings.HasPrefix(target, dir)
		}))
	}
	assert.LessOrEqual(t, open(), 2+maxRecycled)
	require.NoError(t, s.Close())
	assert.Zero(t, open())
	left, _ := filepath.Glob(filepath.Join(dir, "*"+temporarySuffix))
	assert.Empty(t, left)
}

func TestAWriteDoesNotHideThatTheOpenSegmentWasTruncated(t *testing.T) {
	s := filled(t, inPlace(t.TempDir(), pmem.File), 3)
	defer s.Close()
	require.NoError(t, os.Truncate(s.active.path(), 0))
	put(s, keyOf(4), valueOf(4))
	_, err := s.Flush()
	wantDamage(t, err, s.active.path())
}

func TestRoomForDeletesLatchesATruncation(t *testing.T) {
	s := filled(t, inPlace(t.TempDir(), pmem.File), 3)
	defer s.Close()
	s.low.Store(true)
	s.retire(s.spares.ready.Swap(nil).mapping, true)
	put(s, keyOf(4), valueOf(4))
	require.NoError(t, os.Truncate(s.active.path(), 0))
	assert.False(t, s.RoomForDeletes(s.active.size))
	wantDamage(t, s.Err(), s.active.path())
}

func TestAFileThatWaitsToBeRecycledMayBeDeleted(t *testing.T) {
	s := mustOpen(t, inPlace(t.TempDir(), pmem.File))
	for i := 0; len(s.recycler.ready) == 0; i++ {
		require.Less(t, i, 10_000, "no file was kept")
		put(s, keyOf(i%10), valueOf(i%10))
		settle(t, s)
	}
	require.NoError(t, os.Remove(s.recycler.ready[0].path()))
	fill(t, s, 1000)
	wantFilled(t, s, 1000)
	require.NoError(t, s.Close())
}
