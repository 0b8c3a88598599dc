package store

// A node that fails again and again keeps one copy, not one for each attempt.

import (
	"bytes"
	"maps"
	"slices"

	"github.com/healkv/heal/internal/store/vfs"
)

// sameLog reports whether a kept copy has the frames of these files, and none that are later. It
// looks at nothing else, since each Open and Close seals a segment, adds one and writes a snapshot.
func (d *disk) sameLog(files []file, to *place) bool {
	same := false
	err := d.guarded(func() error {
		copied, err := (&disk{main: to, hot: to}).listOurs()
		if err != nil {
			return err
		}
		ours, err := d.written(files)
		if err != nil {
			return err
		}
		theirs, err := d.written(copied)
		if err != nil {
			return err
		}
		if len(ours) > 0 {
			first := slices.Min(slices.Collect(maps.Keys(ours)))
			maps.DeleteFunc(theirs, func(number uint64, _ file) bool { return number < first })
		}
		same = maps.EqualFunc(ours, theirs, d.sameFrames)
		return nil
	})
	return err == nil && same
}

// written returns the segments that have more than a header.
func (d *disk) written(files []file) (map[uint64]file, error) {
	segments := map[uint64]file{}
	for _, f := range slices.Backward(files) {
		if f.kind != segmentSuffix {
			continue
		}
		m, err := d.mapFile(f.place, f.path, false)
		if err != nil {
			return nil, err
		}
		if slices.ContainsFunc(m.body(), func(b byte) bool { return b != 0 }) {
			segments[f.number] = f
		}
		d.unmap(m)
	}
	return segments, nil
}

func (m *mapping) body() []byte {
	if m.wasRecycled() && m.tornBytes(headerBytes, len(m.data)) == 0 {
		return nil
	}
	return m.data[min(headerBytes, len(m.data)):]
}

func (d *disk) sameFrames(a, b file) bool {
	one, err := d.mapFile(a.place, a.path, false)
	if err != nil {
		return false
	}
	defer d.unmap(one)
	other, err := d.mapFile(b.place, b.path, false)
	if err != nil {
		return false
	}
	defer d.unmap(other)
	return one.id == other.id && one.id != vfs.FileID{} || bytes.Equal(bytes.TrimRight(one.body(), "\x00"), bytes.TrimRight(other.body(), "\x00"))
}
