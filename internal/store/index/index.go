// Package index maps 64-bit ids to 64-bit refs, for one writer and any number of lock-free readers.
//
// It is an extendible hash table off the Go heap, which grows by splitting one
// small table at a time. It starts out on top of a snapshot, a stack of sorted
// runs: what memory lacks is looked up there, until Load has brought all of it in.
//
// Ids are uniform hashes and never 0. A ref of 0 means absent.
package index

import (
	"math"
	"math/bits"
	"slices"
	"sync/atomic"

	"github.com/healkv/heal/internal/store/cpu"
)

// Index is the table. Get, GetAll, Next and Bytes may be called from any goroutine.
type Index struct {
	directory atomic.Pointer[directory]
	// rebuilds counts the tables replaced. A reader that sees it change tries again.
	rebuilds atomic.Uint64
	snapshot atomic.Pointer[[]*Run] // oldest first; nil once loaded
	loaded   atomic.Uint64          // memory alone answers for ids up to this one

	_      [64]byte
	loader loader
	// beneath is the runs that New was given.
	beneath []*Run
	arena   arena
}

type directory struct {
	depth  uint
	tables []atomic.Pointer[table]
}

func (d *directory) table(id uint64) *table { return d.tables[id>>(64-d.depth)].Load() }

func (d *directory) prefetch(ids []uint64) {
	for _, id := range ids {
		cpu.Prefetch(d.table(id).slot(home(id)), 2)
	}
}

// New returns an index that holds what the runs hold, given oldest first: about so many ids.
func New(runs []*Run, ids int64) *Index {
	x := &Index{loader: newLoader(runs, ids), beneath: runs}
	d := &directory{tables: make([]atomic.Pointer[table], 1)}
	d.tables[0].Store(x.arena.take(0))
	x.directory.Store(d)
	if len(runs) == 0 {
		x.loaded.Store(math.MaxUint64)
	} else {
		x.snapshot.Store(&runs)
	}
	return x
}

// Get returns id's ref. The error is a *DamageError from the snapshot.
func (x *Index) Get(id uint64) (uint64, error) {
	for {
		rebuilds := x.rebuilds.Load()
		runs, loaded := x.snapshot.Load(), x.loaded.Load()
		var ref uint64
		s, found := x.directory.Load().table(id).probe(id)
		if found {
			ref = s.ref.Load()
		}
		if x.rebuilds.Load() != rebuilds {
			continue
		}
		if found || runs == nil || id <= loaded {
			return ref, nil
		}
		return search(*runs, id)
	}
}

// BatchIDs is how many ids' cache misses can usefully overlap.
const BatchIDs = 32

// GetAll is Get for several ids, in order, with their cache misses overlapped. If it reports
// false, the refs are good only for prefetching: the snapshot is in use, or a table was replaced.
func (x *Index) GetAll(ids, refs []uint64) bool {
	rebuilds, loading, d := x.rebuilds.Load(), x.Loading(), x.directory.Load()
	d.prefetch(ids)
	for i, id := range ids {
		refs[i] = 0
		if s, found := d.table(id).probe(id); found {
			refs[i] = s.ref.Load()
		}
	}
	return !loading && x.rebuilds.Load() == rebuilds
}

// Prefetch starts loading id's slot.
func (x *Index) Prefetch(id uint64) { cpu.Prefetch(x.directory.Load().table(id).slot(home(id)), 2) }

func search(runs []*Run, id uint64) (uint64, error) {
	prefetchAll(runs, id)
	for _, r := range slices.Backward(runs) {
		if ref, found, err := r.get(id); found || err != nil {
			return ref, err
		}
	}
	return 0, nil
}

// Set gives id a ref, which readers see at one instant.
func (x *Index) Set(id, ref uint64) {
	if t, s, found := x.slotFor(id); found {
		t.replace(s, ref)
	} else {
		t.insert(s, id, ref)
	}
}

// slotFor finds id's slot, or an empty one in a table that has room.
func (x *Index) slotFor(id uint64) (t *table, s *slot, found bool) {
	for {
		t = x.directory.Load().table(id)
		s, found = t.probe(id)
		if found || t.used < tableFull {
			return t, s, found
		}
		x.rebuild(t, id, false)
	}
}

// rebuild replaces id's table by a copy without its dead slots, or by two if it is crowded or split is set.
func (x *Index) rebuild(old *table, id uint64, split bool) {
	// A slot without a ref still hides the snapshot's entry, until that is loaded.
	loaded := x.loaded.Load()
	var needed [tableSlots]Entry
	count := 0
	for i := 0; i < tableSlots && old.used > 0; i++ {
		// Without a branch, which could not be predicted.
		e := Entry{old.slots[i].id.Load(), old.slots[i].ref.Load()}
		needed[count%tableSlots] = e
		_, hides := bits.Sub64(loaded, e.ID, 0)
		count += int(min(e.Ref, 1) | hides)
	}
	depth := old.depth
	if split || count > tableFull*3/4 {
		depth++
	}
	low := x.arena.take(depth)
	halves := [2]*table{low, low}
	if depth > old.depth {
		halves[1] = x.arena.take(depth)
	}
	for _, e := range needed[:count] {
		t := halves[e.ID<<old.depth>>63]
		free, _ := t.probe(e.ID)
		t.insert(free, e.ID, e.Ref)
	}
	d := x.directory.Load()
	if depth > d.depth {
		d = d.doubled()
	}
	span := uint64(1) << (d.depth - old.depth)
	first := id >> (64 - d.depth) &^ (span - 1)
	for i := range span {
		d.tables[first+i].Store(halves[2*i/span])
	}
	x.directory.Store(d)
	x.rebuilds.Add(1)
	x.arena.free = append(x.arena.free, old)
}

func (d *directory) doubled() *directory {
	wide := &directory{depth: d.depth + 1, tables: make([]atomic.Pointer[table], 2*len(d.tables))}
	for i := range wide.tables {
		wide.tables[i].Store(d.tables[i/2].Load())
	}
	return wide
}

// Bytes is the memory in use.
func (x *Index) Bytes() int64 {
	return x.arena.bytes.Load() + 8*int64(len(x.directory.Load().tables))
}

// Close frees the memory. No reader may be left.
func (x *Index) Close() { x.arena.close() }
