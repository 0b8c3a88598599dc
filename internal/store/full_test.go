package store

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/store/memfs"
	"github.com/healkv/heal/internal/store/vfs"
)

const (
	smallDiskBytes    = 512 << 10
	smallDiskSegments = 8 << 10
)

// underQuota is a disk that has more free than it gives.
type underQuota struct{ *memfs.FS }

func quota(err error) error {
	if errors.Is(err, syscall.ENOSPC) {
		return &fs.PathError{Op: "write", Path: "a file", Err: syscall.EDQUOT}
	}
	return err
}

func (underQuota) Space(string) (vfs.Space, error) {
	return vfs.Space{Total: 1 << 40, Free: 1 << 39}, nil
}
func (q underQuota) Extend(path string, n int64) error { return quota(q.FS.Extend(path, n)) }

func (q underQuota) Allocate(path string, size int, warm vfs.Warmth) (vfs.Region, error) {
	r, err := q.FS.Allocate(path, size, warm)
	return r, quota(err)
}

// fullDisk drives the stores of one disk as a node does: it writes unless they are Low, and deletes if they have room.
type fullDisk struct {
	t      *testing.T
	fs     *memfs.FS
	shape  diskShape
	stores []*Store
	// settled is each store's clean limit, which only its own appends move.
	settled []kv.Position
	stored  map[int]bool
	next    int
}

type diskShape struct {
	keyBytes, valueBytes, shards int
	pmem, quota                  bool
	mapLimit                     int64
}

func newFullDisk(t *testing.T, shape diskShape) *fullDisk {
	d := &fullDisk{t: t, fs: memfs.New(), shape: shape, stored: map[int]bool{}}
	if shape.mapLimit == 0 {
		d.fs.SetCapacity(smallDiskBytes)
	}
	d.open()
	return d
}

func (d *fullDisk) open() {
	d.t.Helper()
	opts := inMemory(d.fs)
	if d.shape.quota {
		opts.FS = underQuota{d.fs}
	}
	opts.SegmentBytes = smallDiskSegments / d.shape.shards
	opts.Reserve = NewReserve(ReserveOptions{Path: "/reserve", Shards: d.shape.shards, FS: opts.FS})
	if d.shape.mapLimit > 0 {
		opts.Mappings = NewMappings(d.shape.shards)
		opts.Mappings.SetLimit(d.shape.mapLimit)
	}
	d.stores, d.settled = nil, nil
	for i := range d.shape.shards {
		opts.Dir = fmt.Sprint("/d", i)
		if d.shape.pmem {
			opts.PmemDir, opts.PmemReserve = fmt.Sprint("/p", i), opts.Reserve
		}
		s, report, err := Open(opts)
		require.NoError(d.t, err)
		require.Nil(d.t, report.Rebuilt)
		d.stores, d.settled = append(d.stores, s), append(d.settled, s.Mark([]byte("joined")))
	}
}

func (d *fullDisk) key(i int) []byte { return fmt.Appendf(nil, "%0*d", d.shape.keyBytes, i) }

func (d *fullDisk) step() (busy bool) {
	for i, s := range d.stores {
		end := mustFlush(d.t, s)
		busy = s.Maintain(d.settled[i]) || s.End() > end || busy
	}
	return busy
}

func (d *fullDisk) rest() {
	d.t.Helper()
	for steps, idle := 0, 0; idle < 2; steps++ {
		idle++
		if d.step() {
			idle = 0
		}
		require.LessOrEqual(d.t, steps, 10_000, "the upkeep never ends")
	}
}

func (d *fullDisk) append(i int, r *kv.Record) {
	shard := i % len(d.stores)
	r.Key = d.key(i)
	d.settled[shard] = d.stores[shard].Append(r, true)
	d.stored[i] = !r.Tombstone
	if i%16 == 0 || len(r.Value) > 1000 {
		d.stores[shard].Mark([]byte("settled"))
		d.step()
	}
}

// fill writes until that is refused for good, and returns the new keys.
func (d *fullDisk) fill() (keys []int) {
	value := make([]byte, d.shape.valueBytes)
	for ; ; d.next++ {
		if s := d.stores[d.next%len(d.stores)]; s.Low() {
			d.rest()
			if s.Low() {
				return keys
			}
		}
		d.append(d.next, &kv.Record{Value: value})
		keys = append(keys, d.next)
	}
}

func (d *fullDisk) delete(keys []int) {
	d.t.Helper()
	for n, i := range keys {
		s := d.stores[i%len(d.stores)]
		for tries := 0; s.Low() && !s.RoomForDeletes(frameHeaderBytes+d.shape.keyBytes+alignment); tries++ {
			d.step()
			if tries > 1000 {
				d.t.Fatalf("delete %d of %d is refused for good, with %d/32 of the reserve left: %+v", n, len(keys), s.shareLeft(), s.Stats())
			}
		}
		d.append(i, &kv.Record{Tombstone: true})
	}
}

func (d *fullDisk) verify() {
	d.t.Helper()
	for i, stored := range d.stored {
		s := d.stores[i%len(d.stores)]
		if _, state := read(s, d.key(i)); (state == present) != stored || state == faulted {
			d.t.Fatalf("key %d has state %d, but present is %v: %v", i, state, stored, s.Err())
		}
	}
}

// hog takes whatever is free, as another program would.
func (d *fullDisk) hog() {
	d.fs.WriteFile("/hog", make([]byte, len(d.fs.ReadFile("/hog"))+int(smallDiskBytes-d.fs.Used())))
}

func eachShape(t *testing.T, test func(*testing.T, diskShape)) {
	for name, shape := range map[string]diskShape{
		"tiny records":        {keyBytes: 8, shards: 1},
		"keys without values": {keyBytes: 200, shards: 1},
		"medium records":      {keyBytes: 16, valueBytes: 300, shards: 1},
		"half a segment each": {keyBytes: 16, valueBytes: smallDiskSegments / 2, shards: 1},
		"over a segment each": {keyBytes: 16, valueBytes: smallDiskSegments * 5 / 4, shards: 1},
		"four shards":         {keyBytes: 100, valueBytes: 20, shards: 4},
		"pmem_dir":            {keyBytes: 100, valueBytes: 100, shards: 2, pmem: true},
		"a quota":             {keyBytes: 40, valueBytes: 40, shards: 2, quota: true},
		"few mappings":        {keyBytes: 100, valueBytes: 100, shards: 1, mapLimit: 300},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, shape)
		})
	}
}

func TestDeletingFromAFullDiskLetsWritesResume(t *testing.T) {
	eachShape(t, func(t *testing.T, shape diskShape) {
		for name, choose := range map[string]func(keys []int) []int{
			"the oldest third": func(keys []int) []int { return keys[:len(keys)/3] },
			"the newest third": func(keys []int) []int { return keys[len(keys)*2/3:] },
			"a random third": func(keys []int) []int {
				rand.New(rand.NewPCG(1, 1)).Shuffle(len(keys), func(i, j int) { keys[i], keys[j] = keys[j], keys[i] })
				return keys[:len(keys)/3]
			},
			"all, newest first": func(keys []int) []int { slices.Reverse(keys); return keys },
		} {
			// Deleting the newest is the hardest, since the cleaner starts at the other end.
			if !strings.Contains(name, "newest") && shape.shards != 4 {
				continue
			}
			t.Run(name, func(t *testing.T) {
				d := newFullDisk(t, shape)
				keys := d.fill()
				used := len(keys) * (frameHeaderBytes + shape.keyBytes + shape.valueBytes + runEntryBytes)
				require.GreaterOrEqual(t, used, smallDiskBytes/2, "full too early")
				doomed := choose(keys)
				d.delete(doomed)
				d.rest()
				require.GreaterOrEqual(t, len(d.fill()), len(doomed)/2, "the room made by deleting %d of %d keys", len(doomed), len(keys))
				d.verify()
				d.open()
				d.verify()
			})
		}
	})
}

func TestStoreStartsAndDeletesOnADiskThatAnotherProgramFilled(t *testing.T) {
	eachShape(t, func(t *testing.T, shape diskShape) {
		d, rng := newFullDisk(t, shape), rand.New(rand.NewPCG(2, 2))
		keys := d.fill()
		for round := range 15 {
			// Whatever the cleaner is in the middle of.
			count := max(len(keys)/20, 1)
			d.delete(keys[len(keys)-count:])
			keys = keys[:len(keys)-count]
			for _, s := range d.stores {
				mustFlush(t, s)
				if round%3 == 0 {
					require.NoError(t, s.Close())
				}
			}
			if round%3 == 1 {
				d.fs.Crash(rng)
			}
			if shape.mapLimit == 0 {
				d.hog()
			}
			d.open()
			if round%5 == 4 {
				d.rest()
			}
		}
		d.verify()
		if shape.mapLimit == 0 {
			require.NoError(t, d.fs.Remove("/hog"))
		}
		d.rest()
		require.NotEmpty(t, d.fill(), "writes did not resume")
	})
}

func TestSnapshotIsGivenUpForRoomAndComesBack(t *testing.T) {
	d := newFullDisk(t, diskShape{keyBytes: 8, shards: 1})
	keys, s := d.fill(), d.stores[0]
	for !s.snapshots.durable.bare() {
		d.delete(keys[len(keys)-100:])
		keys = keys[:len(keys)-100]
	}
	require.Empty(t, pathsEndingIn(d.fs, runSuffix), "left behind")
	mustFlush(t, s)
	d.open()
	d.verify()

	d.fs.SetCapacity(0)
	d.rest()
	opts := d.stores[0].opts
	require.NoError(t, d.stores[0].Close())
	if _, report, err := Open(opts); err != nil || report.Replayed > 0 {
		t.Fatalf("%+v, %v", report, err)
	}
}

func TestFullStoreWithoutGarbageDoesNotCopyItself(t *testing.T) {
	d := newFullDisk(t, diskShape{keyBytes: 16, valueBytes: 300, shards: 1})
	keys := d.fill()
	end := d.stores[0].End()
	d.delete(keys[len(keys)-1:])
	d.rest()
	require.LessOrEqual(t, d.stores[0].End(), end+1000, "deleting one key appended %d bytes", d.stores[0].End()-end)
}

func TestMapLimitIsNoDamageAndEndsWhenItIsRaised(t *testing.T) {
	d := newFullDisk(t, diskShape{keyBytes: 16, valueBytes: 300, shards: 1, mapLimit: 300})
	d.fill()
	s := d.stores[0]
	mappings := s.opts.Mappings
	for i := 0; s.Err() == nil; i++ { // as a peer's writes would
		put(s, keyOf(i), valueOf(i))
	}
	wantLimit := func(err error) {
		t.Helper()
		_, damage := errors.AsType[*DamageError](err)
		if damage || !errors.Is(err, ErrMapLimit) || !strings.Contains(err.Error(), "vm.max_map_count") || !strings.Contains(err.Error(), "segment_size") {
			t.Fatalf("got %v", err)
		}
	}
	if state := mappings.State(); !state.Low || !state.Near || state.Used > 100 {
		t.Fatalf("%+v", state)
	}
	wantLimit(s.Close())

	mappings.SetLimit(250)
	before := d.fs.Paths()
	_, _, err := Open(s.opts)
	wantLimit(err)
	require.Zero(t, mappings.State().Used, "a refused Open left mappings")
	require.Equal(t, before, d.fs.Paths(), "a refused Open changed the files")
	mappings.SetLimit(1000)
	d.stores[0] = mustOpen(t, s.opts)
	require.False(t, d.stores[0].Low(), "still low")
	d.verify()
}
