package index

// Walking the ids in order.

import "slices"

// One call passes at most so many tables without a live ref, and so many entries of the snapshot.
const (
	maxPassedTables  = 1024
	maxPassedEntries = 4096
)

// Next returns, in order and in buf's memory, the ids from first to some last that may
// have a live ref. They include all that have one throughout the call. It leaves
// out those whose ref is Deleted, which cost it next to nothing.
func (x *Index) Next(first uint64, buf []uint64) (ids []uint64, last uint64, err error) {
	for {
		rebuilds := x.rebuilds.Load()
		runs, loaded := x.snapshot.Load(), x.loaded.Load()
		d := x.directory.Load()
		var t *table
		t, last = d.extent(first)
		for passed := 0; passed < maxPassedTables && last < loaded && t.live.Load() == 0; passed++ {
			t, last = d.extent(last + 1)
		}
		ids = buf[:0]
		if runs != nil && last > loaded {
			ids, last, err = snapshotIDs(*runs, max(first, loaded), last, ids)
			if err != nil {
				return nil, 0, err
			}
		}
		for i := range t.slots {
			s := &t.slots[i]
			if id := s.id.Load(); id != 0 && first <= id && id <= last && liveness(s.ref.Load()) != 0 {
				ids = append(ids, id)
			}
		}
		// A rebuild under way may have repointed some of the directory, which only shortens the extent.
		if x.rebuilds.Load() == rebuilds {
			slices.Sort(ids)
			return slices.Compact(ids), last, nil
		}
	}
}

// extent returns id's table and the last id that it stands for.
func (d *directory) extent(id uint64) (t *table, last uint64) {
	t = d.table(id)
	// The table's own depth is the writer's; its extent in the directory says the same.
	at := id >> (64 - d.depth)
	for at+1 < uint64(len(d.tables)) && d.tables[at+1].Load() == t {
		at++
	}
	return t, (at+1)<<(64-d.depth) - 1
}

func snapshotIDs(runs []*Run, first, last uint64, ids []uint64) ([]uint64, uint64, error) {
	m, err := Merge(runs, first)
	if err != nil {
		return nil, 0, err
	}
	for passed := 1; ; passed++ {
		e, err := m.Next()
		if err != nil || e.ID == 0 || e.ID > last {
			return ids, last, err
		}
		if liveness(e.Ref) != 0 {
			ids = append(ids, e.ID)
		}
		if len(ids) == tableSlots/4 || passed == maxPassedEntries {
			return ids, e.ID, nil
		}
	}
}
