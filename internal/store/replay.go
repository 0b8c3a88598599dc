package store

// What Open makes of what it finds:
//
//	a segment before the manifest's first                        garbage
//	a segment in both directories                                the one in PmemDir is garbage
//	no segment after a sealed one, or none at all                damage
//	one wrong byte in a header, the manifest or a mark           corrected
//	a header that fails its check, or a file shorter than it says damage
//	a never flushed segment after the unsealed one               a spare: removed
//	any other segment after the unsealed one                     damage
//	a bad frame before the header's or the manifest's position   a damaged record if the syndrome places it, and else damage
//	a bad frame that a later mark calls durable                  the same
//	any other bad frame                                          the end; the rest is a torn tail
//	a run that is missing or fails its check                     the index is rebuilt from the log
//	a file of sums that is missing or fails its check            the sums are rebuilt from the index

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/healkv/heal/internal/kv"
)

// mapLog maps the segments, up to the first that is not sealed, and finds the end of that one.
func (o *opener) mapLog(m *manifest) error {
	files, twins := map[uint64]file{}, map[uint64]file{}
	for _, f := range o.files {
		if f.kind != segmentSuffix || f.number < m.first {
			continue
		}
		// A segment that was being moved is in both directories. Someone else's file must not hide it.
		if first, twice := files[f.number]; twice {
			moved, err := first.ours()
			if err != nil {
				return err
			}
			if moved {
				twins[f.number] = f
				continue
			}
		}
		files[f.number] = f
	}
	var all []*segment
	for number, base, sealed := m.first, m.base, true; sealed; number++ {
		f, ok := files[number]
		if !ok {
			return o.missing(m, number)
		}
		g, err := o.mapSegment(f, files)
		if err != nil {
			return err
		}
		// A twin beyond the tail is no garbage, since a new segment will get its name.
		if twin, ok := twins[number]; ok {
			o.garbage = append(o.garbage, twin)
		}
		delete(files, number)
		delete(twins, number)
		g.base, base, sealed = base, base+kv.Position(g.used-headerBytes), g.sealed.Load()
		all = append(all, g)
	}
	// The last seal may not have reached the disk, and the tail is about to get one.
	for _, g := range all[max(0, len(all)-2):] {
		writable, err := o.disk.mapFile(g.place, g.path(), true)
		if err != nil {
			return err
		}
		o.disk.unmap(g.mapping)
		g.mapping = writable
		if g.sealed.Load() {
			if err := g.Rewrite(0, headerBytes); err != nil {
				return g.flushFailed(err)
			}
		}
	}
	tail := all[len(all)-1]
	o.tailFlushed, o.report.Recycled = tail.used, tail.wasRecycled()
	if err := o.findEnd(tail, m.position); err != nil {
		return err
	}
	o.publish(all)
	o.resume(tail)
	return o.dropSpares(tail, slices.AppendSeq(slices.Collect(maps.Values(files)), maps.Values(twins)))
}

func (o *opener) missing(m *manifest, number uint64) error {
	path := o.disk.hot.numbered(number, segmentSuffix)
	if m.pmem && o.disk.hot == o.disk.main {
		return fmt.Errorf("%s is not there, as this store keeps its newest segments in a pmem_dir: "+
			"configure that again, or move its %s files into %s", path, segmentSuffix, o.disk.main.dir)
	}
	return missingFile(path)
}

// mapSegment maps a segment, whose used is then what its header calls flushed.
func (o *opener) mapSegment(f file, others map[uint64]file) (*segment, error) {
	m, err := o.disk.mapFile(f.place, f.path, false)
	if err != nil {
		return nil, err
	}
	g := &segment{mapping: m, number: f.number}
	seed, flushed, sealed, err := g.readHeader()
	if _, damaged := errors.AsType[*DamageError](err); damaged {
		var next *file
		if other, ok := others[f.number+1]; ok {
			next = &other
		}
		if corrected, err := o.correctHeader(g, next); err != nil {
			return nil, err
		} else if corrected {
			o.disk.unmap(g.mapping)
			return o.mapSegment(f, others)
		}
	}
	if err == nil && seed != o.seed {
		err = g.damage(16, "the segment is from another store")
	}
	g.used = flushed
	g.sealed.Store(sealed)
	return g, err
}

// dropSpares sets aside the segments after the tail, to which no flush has reached.
func (o *opener) dropSpares(tail *segment, rest []file) error {
	slices.SortStableFunc(rest, byNumber)
	spares, err := onlyOurs(rest)
	if err != nil {
		return err
	}
	for _, f := range spares {
		g, err := o.mapSegment(f, nil)
		if err != nil {
			return err
		}
		if g.used != headerBytes || g.sealed.Load() {
			return tail.damage(stateOffset, "the segment is not sealed, but the log goes on after it")
		}
		if o.report.Torn == nil {
			if torn := g.tornBytes(headerBytes, len(g.data)); torn > 0 {
				o.report.Torn = &Extent{g.path(), headerBytes, int64(torn)}
			}
		}
		o.disk.unmap(g.mapping)
	}
	// Renaming is quicker than removing.
	for _, f := range spares {
		aside := file{place: f.place, path: o.disk.temporary(f.place), known: true}
		if err := f.place.install(f.path, aside.path); err != nil {
			return err
		}
		o.garbage = append(o.garbage, aside)
	}
	return nil
}

// findEnd extends the tail over the intact frames that follow what is known to be durable.
func (o *opener) findEnd(g *segment, snapshot kv.Position) error {
	if snapshot > g.position(len(g.data)) {
		return g.damage(len(g.data), "the log ends before its snapshot")
	}
	if snapshot > g.position(g.used) {
		g.used = g.offset(snapshot)
	}
	for {
		for f := g.frameAt(g.used); f != nil; f = g.frameAt(g.used) {
			g.used += len(f)
		}
		torn := g.tornBytes(g.used, len(g.data))
		written := torn
		if g.wasRecycled() {
			written = len(g.data) - g.used // for all that can be told
		}
		// A torn frame may lack only one byte too, so the syndrome is asked only about one that was durable.
		if !g.markVouches(g.used, written) {
			if torn > 0 {
				o.report.Torn = &Extent{g.path(), int64(g.used), int64(torn)}
			}
			return nil
		}
		f := g.identify(g.used, len(g.data))
		if f == nil {
			return g.badFrame(g.used)
		}
		g.used += len(f)
	}
}

// markVouches reports whether a mark within so many bytes after an offset says that the log was durable beyond it.
func (g *segment) markVouches(offset, bytes int) bool {
	for at := offset; at < offset+bytes && at+frameHeaderBytes <= len(g.data); at += alignment {
		if h := frame(g.data[at:]).shape(); h.kind() != kindMark || h.keyBytes() != 0 || h.valueBytes() > kv.MaxMarkBytes {
			continue
		}
		if f := g.frameAt(at); f != nil && kv.Position(f.version()) > g.position(offset) {
			return true
		}
	}
	return false
}

var zeros [64 << 10]byte

// tornBytes is the length of data up to its last byte that is not zero. Past
// a long stretch of zeros it looks only at the very end, for bytes added to the file.
func tornBytes(data []byte) int {
	if end := data[max(0, len(data)-alignment):]; !bytes.Equal(end, zeros[:len(end)]) {
		return len(bytes.TrimRight(data, "\x00"))
	}
	last := -1
	for at := 0; at < len(data); at += len(zeros) {
		piece := data[at:min(len(data), at+len(zeros))]
		if bytes.Equal(piece, zeros[:len(piece)]) {
			break
		}
		last = at
	}
	if last < 0 {
		return 0
	}
	return len(bytes.TrimRight(data[:min(len(data), last+len(zeros))], "\x00"))
}
