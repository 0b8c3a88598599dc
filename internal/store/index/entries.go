package index

// What the writer alone may ask.

import (
	"cmp"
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
	for i := range t.slots {
		s := &t.slots[i]
		if id := s.id.Load(); id-first <= end-first && s.ref.Load() != 0 {
			entries = append(entries, Entry{id, s.ref.Load()})
		}
	}
	slices.SortFunc(entries, func(a, b Entry) int { return cmp.Compare(a.ID, b.ID) })
	return entries, end, nil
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
