package index

import (
	"bytes"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/healkv/heal/internal/store/cpu"
)

func encode(t testing.TB, entries []Entry) []byte {
	var out bytes.Buffer
	w := NewWriter(&out, 1)
	for _, e := range entries {
		require.NoError(t, w.Add(e))
	}
	if n, err := w.Finish(); err != nil || n != int64(len(entries)) {
		t.Fatal(n, err)
	}
	return out.Bytes()
}

func runOf(t testing.TB, changes []Entry) *Run {
	entries := new(Sorter).Latest(changes)
	r, err := OpenRun(1, int64(len(entries)), encode(t, entries))
	require.NoError(t, err)
	return r
}

func TestIndexMatchesAMapWhileItLoads(t *testing.T) {
	for seed := range uint64(6) {
		rng := rand.New(rand.NewPCG(seed, 0))
		ids := make([]uint64, 30<<(2*seed))
		for i := range ids {
			ids[i] = rng.Uint64()>>(seed%2*uint64(rng.IntN(4))) | 4 // odd seeds are skewed
		}
		want := map[uint64]uint64{}
		change := func() Entry {
			e := Entry{ids[rng.IntN(len(ids))], rng.Uint64N(3) * rng.Uint64N(1000)}
			want[e.ID] = e.Ref
			return e
		}
		var runs []*Run
		for size := len(ids); size > 10; size /= 4 {
			changes := make([]Entry, size)
			for i := range changes {
				changes[i] = change()
			}
			runs = append(runs, runOf(t, changes))
		}
		x := New(runs, int64(len(ids)))
		for range 5 {
			for range len(ids) / 2 {
				e := change()
				x.Set(e.ID, e.Ref)
			}
			for range 1 + len(ids)/200 {
				batch := make([]uint64, 1+rng.IntN(BatchIDs))
				for i := range batch {
					batch[i] = ids[rng.IntN(len(ids))]
				}
				require.NoError(t, x.Fetch(batch))
				refs := make([]uint64, len(batch))
				if trusted := x.GetAll(batch, refs); trusted == x.Loading() {
					t.Fatalf("GetAll reports %v", trusted)
				}
				for i, id := range batch {
					if refs[i] != want[id] {
						t.Fatalf("%x was fetched with ref %d, want %d", id, refs[i], want[id])
					}
				}
			}
			compare(t, x, ids, want)
			if x.Loading() {
				require.NoError(t, x.Load(len(ids)/4))
			}
		}
		assert.False(t, x.Loading(), "never loaded")
		x.Close()
	}
}

func TestRemovedIDsCostNeitherMemoryNorALongSlice(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	written, removed := make([]Entry, 100_000), make([]Entry, 100_000-10)
	for i := range written {
		written[i] = Entry{rng.Uint64() | 4, 1}
		if i < len(removed) {
			removed[i].ID = written[i].ID
		}
	}
	x := New([]*Run{runOf(t, written), runOf(t, removed)}, 10)
	defer x.Close()
	for x.Loading() {
		before := x.Unloaded()
		if err := x.Load(1000); err != nil || before-x.Unloaded() > 2000 {
			t.Fatalf("one slice read %d entries: %v", before-x.Unloaded(), err)
		}
	}
	if ref, _ := x.Get(written[len(removed)].ID); ref != 1 || x.Bytes() > 4*int64(tableBytes) {
		t.Errorf("ten ids take %d bytes, and one has ref %d", x.Bytes(), ref)
	}
}

func compare(t *testing.T, x *Index, ids []uint64, want map[uint64]uint64) {
	for _, id := range ids {
		if ref, err := x.Get(id); err != nil || ref != want[id] {
			t.Fatalf("%x has ref %d, want %d: %v", id, ref, want[id], err)
		}
	}
	unlisted := maps.Clone(want)
	for first := uint64(0); ; {
		listed, last, err := x.Next(first, nil)
		if err != nil || !slices.IsSorted(listed) || len(listed) > 0 && (listed[0] < first || listed[len(listed)-1] > last) {
			t.Fatalf("from %x to %x: %x, %v", first, last, listed, err)
		}
		for _, id := range listed {
			delete(unlisted, id)
		}
		first = last + 1
		if first == 0 {
			break
		}
	}
	for id, ref := range unlisted {
		if liveness(ref) != 0 {
			t.Fatalf("%x was not listed", id)
		}
	}
}

func sample() []Entry {
	rng := rand.New(rand.NewPCG(1, 1))
	entries := make([]Entry, 70)
	for i := range entries {
		entries[i] = Entry{rng.Uint64() | 4, uint64(i + 1)}
	}
	return new(Sorter).Latest(entries)
}

func TestNoFlippedBitMisleadsASearch(t *testing.T) {
	entries := sample()
	r := runOf(t, entries)
	for bit := 0; bit < 8*len(r.data); bit += 3 {
		r.data[bit/8] ^= 1 << (bit % 8)
		for _, e := range entries {
			ref, _, err := r.get(e.ID)
			if _, damaged := errors.AsType[*DamageError](err); !damaged && ref != e.Ref {
				t.Fatalf("bit %d: ref %d, want %d", bit, ref, e.Ref)
			}
		}
		if r.Verify() == nil {
			t.Fatalf("bit %d passes", bit)
		}
		r.data[bit/8] ^= 1 << (bit % 8)
	}
}

// FuzzRun gives any bytes valid checksums. A ref that comes out must be one that is in the file.
func FuzzRun(f *testing.F) {
	f.Add(encode(f, sample()), int64(70), sample()[20].ID)
	f.Fuzz(func(t *testing.T, data []byte, entries int64, id uint64) {
		data = bytes.Clone(data)
		for at := 0; at+blockBytes <= len(data); at += blockBytes {
			le.PutUint32(data[at+252:], cpu.CRC32C(0, data[at:at+252]))
		}
		r, err := OpenRun(1, entries, data)
		if err != nil || id == 0 {
			return
		}
		ref, found, _ := r.get(id)
		if found && !bytes.Contains(data, le.AppendUint64(le.AppendUint64(nil, id), ref)) {
			t.Fatalf("made up ref %d", ref)
		}
		x := New([]*Run{r, r}, entries)
		defer x.Close()
		_, _, _ = x.Next(id, nil)
		_ = x.Load(tableFull)
	})
}

func TestNextLivePassesTablesOfDeletedIDsInOneStep(t *testing.T) {
	const live, pending = 4, 4 | StateMask
	rng := rand.New(rand.NewPCG(3, 4))
	x := New(nil, 0)
	defer x.Close()
	ids := make([]uint64, 100_000)
	for i := range ids {
		ids[i] = rng.Uint64() | 4
		x.Set(ids[i], live)
	}
	for i, id := range ids {
		x.Set(id, pending)
		x.Set(id, [...]uint64{0, 4 | Deleted}[i%2])
	}
	want := ids[:4]
	for i, id := range want {
		x.Set(id, [...]uint64{live, pending}[i/2])
	}
	var got []uint64
	steps := 0
	for first := uint64(0); steps == 0 || first != 0; steps++ {
		found, last, err := x.Next(first, nil)
		require.NoError(t, err)
		got, first = append(got, found...), last+1
	}
	slices.Sort(want)
	if !slices.Equal(got, want) || steps > len(want)+1 {
		t.Errorf("%d steps gave %x, want %x", steps, got, want)
	}
}
