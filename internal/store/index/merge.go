package index

import (
	"cmp"
	"math/bits"
	"slices"
)

// Merger reads several runs as one, in which the newest entry of each id stands.
type Merger struct{ cursors []cursor }

// Merge starts at the first id at or after first. The runs are given oldest first.
func Merge(runs []*Run, first uint64) (*Merger, error) {
	m := &Merger{cursors: make([]cursor, len(runs))}
	for i, r := range runs {
		if err := m.cursors[i].seek(r, first); err != nil {
			return nil, err
		}
	}
	return m, nil
}

// Next returns the next entry, whose ID is 0 at the end.
func (m *Merger) Next() (e Entry, err error) {
	least := ^uint64(0)
	for i := range m.cursors {
		least = min(least, m.cursors[i].ID-1) // a cursor at its end wraps to the top
	}
	least++
	if least == 0 {
		return Entry{}, nil
	}
	for i := range m.cursors {
		if c := &m.cursors[i]; c.ID == least {
			e = c.Entry
			if err := c.advance(); err != nil {
				return Entry{}, err
			}
		}
	}
	return e, nil
}

// Sorter keeps its memory from one use to the next.
type Sorter struct {
	ends   []int32
	sorted []Entry
}

// Latest returns the last entry of each id among changes, in order of id. They hold until the next call.
func (s *Sorter) Latest(changes []Entry) []Entry {
	// A counting sort on the top bits leaves buckets of one or two ids.
	shift := 64 - bits.Len(uint(len(changes)))
	s.ends = append(s.ends[:0], make([]int32, 1<<(64-shift)+1)...)
	s.sorted = slices.Grow(s.sorted[:0], len(changes))[:len(changes)]
	ends, sorted := s.ends, s.sorted
	for _, e := range changes {
		ends[e.ID>>shift+1]++
	}
	for i := 1; i < len(ends); i++ {
		ends[i] += ends[i-1]
	}
	for _, e := range changes {
		sorted[ends[e.ID>>shift]] = e
		ends[e.ID>>shift]++
	}
	start := int32(0)
	for _, end := range ends {
		if end-start > 1 {
			slices.SortStableFunc(sorted[start:end], func(a, b Entry) int { return cmp.Compare(a.ID, b.ID) })
		}
		start = end
	}
	latest := sorted[:0]
	for i, e := range sorted {
		if i+1 == len(sorted) || sorted[i+1].ID != e.ID {
			latest = append(latest, e)
		}
	}
	return latest
}
