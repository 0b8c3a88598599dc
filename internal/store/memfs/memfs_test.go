package memfs

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"github.com/healkv/heal/internal/store/vfs"
	"github.com/stretchr/testify/require"
)

func TestCrashKeepsWhatWasFlushedAndAnyOfTheRest(t *testing.T) {
	outcomes := map[[3]bool]bool{}
	for seed := range uint64(200) {
		fs := New()
		r, err := fs.Allocate("/d/a", 3*lineBytes, vfs.Cold)
		require.NoError(t, err)
		copy(r.Bytes(), bytes.Repeat([]byte{1}, 3*lineBytes))
		require.NoError(t, r.Flush(0, lineBytes))
		require.NoError(t, fs.SyncDir("/d"))
		require.NoError(t, fs.Rename("/d/a", "/d/b"))
		fs.Crash(rand.New(rand.NewPCG(seed, 0)))
		paths := fs.Paths()
		require.Len(t, paths, 1, "lost what was durable")
		require.Equal(t, byte(1), fs.ReadFile(paths[0])[0], "lost what was durable")
		data := fs.ReadFile(paths[0])
		outcomes[[3]bool{paths[0] == "/d/b", data[lineBytes] == 1, data[2*lineBytes] == 1}] = true
	}
	require.Len(t, outcomes, 8)
}

func TestOnlyRewriteMendsAFailedFlush(t *testing.T) {
	fs := New()
	r, err := fs.Allocate("/a", lineBytes, vfs.Cold)
	require.NoError(t, err)
	r.Bytes()[0] = 1
	fs.FailAt(1)
	require.Error(t, r.Flush(0, 1), "did not fail")
	require.NoError(t, r.Flush(0, 1))
	flushed := fs.names["/a"].disk[0]
	require.NoError(t, r.Rewrite(0, 1))
	require.Zero(t, flushed, "on the disk after Flush")
	require.EqualValues(t, 1, fs.names["/a"].disk[0], "on the disk after Rewrite")
}
