package index

// What the writer alone may ask.

import (
	"cmp"
	"math/bits"
	"slices"
)

// Entries returns, in order and in buf's memory, the ids that have a ref, from first to some end that is at most last.
// It loads nothing from the snapshot.
func (x *Index) Entries(first, last uint64, buf []Entry) (entries []Entry, end uint64, err error) {
	t := x.directory.Load().table(first)
	end = min(last, first|^uint64(0)>>t.depth)
	entries = buf[:0]
	runs, loaded := x.snapshot.Load(), x.loaded.Load()
	if runs != nil && end > loaded {
		entries, end, err = snapshotEntries(*runs, t, max(first, loaded+1), end, entries)
		if err != nil {
			return nil, 0, err
		}
	}
	var room [tableSlots + 1]Entry
	count := 0
	for i := range t.slots {
		// Without a branch, which could not be predicted.
		e := Entry{t.slots[i].id.Load(), t.slots[i].ref.Load()}
		room[count] = e
		_, outside := bits.Sub64(end-first, e.ID-first, 0)
		count += int(min(e.Ref, 1) &^ outside)
	}
	return appendSorted(entries, room[:count], t.depth), end, nil
}

// appendSorted adds entries whose ids share their top depth bits, and leaves all in order.
func appendSorted(to, entries []Entry, depth uint) []Entry {
	byID := func(a, b Entry) int { return cmp.Compare(a.ID, b.ID) }
	if len(to) > 0 || len(entries) < 16 {
		to = append(to, entries...)
		slices.SortFunc(to, byID)
		return to
	}
	// A counting sort on the next bits leaves hardly an entry out of place.
	bucket := func(e Entry) uint64 { return e.ID << depth / (1 << 64 / tableSlots) }
	var starts [tableSlots + 1]uint16
	for _, e := range entries {
		starts[bucket(e)+1]++
	}
	for i := range tableSlots {
		starts[i+1] += starts[i]
	}
	to = slices.Grow(to, len(entries))[:len(entries)]
	for _, e := range entries {
		b := bucket(e)
		to[starts[b]] = e
		starts[b]++
	}
	for i := 1; i < len(to); i++ {
		for j := i; j > 0 && to[j].ID < to[j-1].ID; j-- {
			to[j], to[j-1] = to[j-1], to[j]
		}
	}
	return to
}

// snapshotEntries appends those of the snapshot that t does not hide.
func snapshotEntries(runs []*Run, t *table, first, last uint64, entries []Entry) ([]Entry, uint64, error) {
	prefetchAll(runs, first)
	m, err := Merge(runs, first)
	if err != nil {
		return nil, 0, err
	}
	for passed := 1; ; passed++ {
		e, err := m.Next()
		if err != nil || e.ID == 0 || e.ID > last {
			return entries, last, err
		}
		if _, hidden := t.probe(e.ID); !hidden && e.Ref != 0 {
			entries = append(entries, e)
		}
		if passed == tableSlots/4 {
			return entries, e.ID, nil
		}
	}
}

// Swap is Set, and returns the ref that id had in memory. If inSnapshot is set, only Beneath can tell what it had.
func (x *Index) Swap(id, ref uint64) (old uint64, inSnapshot bool) {
	t, s, found := x.slotFor(id)
	if !found {
		t.insert(s, id, ref)
		return 0, id > x.loaded.Load()
	}
	old = s.ref.Load()
	t.replace(s, ref)
	return old, false
}

// Beneath returns id's ref in the snapshot, whatever memory says. Its runs must still be mapped.
func (x *Index) Beneath(id uint64) (uint64, error) { return search(x.beneath, id) }
