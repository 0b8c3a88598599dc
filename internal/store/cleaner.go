package store

import "github.com/healkv/heal/internal/kv"

// The cleaner eats the log from its start, and appends what is still current. So the log
// is always a complete suffix of history, in which no record outlives one that replaced it.
// It drops a tombstone by logging a removal, which a crash keeps or loses in order with the marks.
//
// So garbage at the log's end is reached only by copying all before it. When room is short the cleaner
// does that for ever less, a segment at a time, each freed before the next is copied.

const (
	// One slice reads this much, and more if the owner has been appending fast.
	minCleanBytes = 32 << 10
	maxCleanBytes = 4 << 20
	// Each byte appended earns this many of cleaning. Half of what is read may be live, so 2 would only break even.
	cleanPace        = 4
	largeRecordBytes = 16 << 10
	// lowCleanBytes is the least slice while writes are refused.
	lowCleanBytes = 256 << 10
	// holeSliceRecords of a hole count for minCleanBytes.
	holeSliceRecords = 64
	// Garbage is worth collecting from so small a part of the live data: near the end of the room, and at it.
	nearGarbagePart = 8
	lowGarbagePart  = 1024
)

type cleaner struct {
	// number and offset are the next frame. All that was current before it has been copied.
	number uint64
	offset int
	// cleanedBytes is the size of the segments before number that wait for a snapshot to let them go.
	cleanedBytes int64
	seen         kv.Position // the log's end after the last slice
	dirty        kv.Position // after it are only copies, which copying again would not shrink
	changed      kv.Position // after it are only copies and marks
	owed         int
	// working is set while cleaning is under way, and does not itself wait for room.
	working bool
	starved bool        // it found no room for a copy
	markAt  kv.Position // where the last mark ends, or 0 if only the snapshot knows it
	hole    *hole       // the one at offset, once it has been met
}

func (s *Store) clean(cleanLimit kv.Position, low, near bool) (more bool) {
	c := &s.cleaner
	if end := s.End(); end > c.seen {
		c.owed, c.dirty = c.owed+cleanPace*int(end-c.seen), end
	}
	least := minCleanBytes
	if low {
		least = lowCleanBytes
	}
	if near && cleanLimit > 0 && cleanLimit >= c.changed {
		// Nothing after the clean limit concerns the protocol, and while writes are refused nothing else would move it.
		cleanLimit = s.End()
	}
	budget := min(max(c.owed, least), maxCleanBytes)
	c.owed = max(c.owed-budget, 0)
	g := s.cleanable(cleanLimit, low, near)
	for more = true; more && g != nil && budget > 0; g = s.cleanable(cleanLimit, low, near) {
		for more && c.offset < g.used && budget > 0 {
			var size int
			size, more = s.cleanBatch(g)
			budget -= size
		}
		if c.offset == g.used {
			c.number, c.offset, c.cleanedBytes = c.number+1, headerBytes, c.cleanedBytes+int64(g.size)
		}
	}
	c.seen, c.working = s.End(), g != nil && !c.starved || s.freeing()
	if g == nil || !more {
		c.owed = 0
	}
	return more && g != nil
}

// freeing reports that cleaned segments are on their way out.
func (s *Store) freeing() bool { return s.cleaner.cleanedBytes > 0 || s.retired.pending() }

// logLimit is the length from which the log is worth cleaning. Among large records garbage has
// pages of its own, and so costs no memory: more of it is allowed, which saves most of the copying.
func (s *Store) logLimit(live int64) int64 {
	if live >= largeRecordBytes*s.totals.keys.Load() {
		return 3 * live
	}
	return 2 * live
}

// cleanable returns the segment to work on, if the log is too long or one is half done.
func (s *Store) cleanable(cleanLimit kv.Position, low, near bool) *segment {
	c, list := &s.cleaner, s.segments.Load()
	g, live, segmentBytes := list.numbered(c.number), s.totals.liveBytes.Load(), int64(s.segmentBytes())
	worthwhile := c.offset > headerBytes || list.fileBytes-c.cleanedBytes-int64(s.active.size) > s.logLimit(live)+segmentBytes
	if !worthwhile && near {
		part := int64(nearGarbagePart)
		if low {
			part = lowGarbagePart
		}
		worthwhile = int64(s.End()-g.base)-live >= segmentBytes/2+live/part
	}
	if !worthwhile && s.opts.Mappings.isNear() {
		// Small segments, from many starts or a smaller segment_size, are copied into fewer.
		worthwhile = int64(s.active.number-c.number)*segmentBytes > 2*live+2*segmentBytes
	}
	if !worthwhile || cleanLimit == 0 || !g.sealed.Load() || g.base >= c.dirty || g.position(g.used) > cleanLimit {
		return nil
	}
	return g
}

// cleanBatch moves the cleaner over a few frames, whose misses in the index overlap. It returns
// their size, and false if it cannot go on now.
func (s *Store) cleanBatch(g *segment) (size int, ok bool) {
	var (
		frames    [PrefetchKeys]frame
		ids, refs [PrefetchKeys]uint64
		count     int
	)
	c := &s.cleaner
	for ; count < len(frames) && c.offset+size < g.used && size < minCleanBytes; count++ {
		f := g.frameAt(c.offset + size)
		if count == 0 && (f == nil || c.hole != nil) {
			return s.cleanHole(g)
		}
		if f == nil {
			break
		}
		if c.offset+size+len(f) > g.used {
			s.fail(g.badFrame(c.offset + size))
			return 0, false
		}
		frames[count], ids[count], size = f, s.idOf(f), size+len(f)
	}
	s.index.GetAll(ids[:count], refs[:])
	for i, f := range frames[:count] {
		if !s.cleanFrame(g, c.offset, f, ids[i]) {
			return 0, false
		}
		c.offset += len(f)
	}
	return size, true
}

// cleanFrame copies or drops a frame, unless it cannot do so now.
func (s *Store) cleanFrame(g *segment, offset int, f frame, id uint64) (done bool) {
	h := f.shape()
	switch h.kind() {
	case kindMark:
		return s.cleanMark(g, offset, offset+len(f))
	case kindValue, kindTombstone:
		current, err := s.index.Get(id)
		if err != nil {
			s.fail(err)
			return false
		}
		if ref(current)&^refInvalid == refTo(g, offset, h) {
			return s.carry(&found{id: id, ref: ref(current), segment: g, frame: f, damaged: h.byHash()})
		}
	}
	return true
}

// cleanMark copies the last mark if it may be between two offsets.
func (s *Store) cleanMark(g *segment, from, to int) (done bool) {
	if at := s.cleaner.markAt; at == 0 || g.position(from) < at && at <= g.position(to) {
		if !s.roomToCopy((frameHeaderBytes + len(s.mark) + alignment - 1) &^ (alignment - 1)) {
			return false
		}
		s.writeMark(kindMark|moved, s.mark)
	}
	return s.fault.Load() == nil
}

// carry copies a current record, or drops it if it is a valid tombstone. A damaged one goes on as a placeholder.
func (s *Store) carry(c *found) (done bool) {
	if !s.roomToCopy(max(len(c.frame), frameHeaderBytes+hashBytes)) {
		return false
	}
	c.summand = c.frame.summand(c.id)
	kind, valid := kindValue, c.ref&refInvalid == 0
	if c.ref&refTombstone != 0 {
		kind = kindTombstone
	}
	if c.damaged {
		s.noteDamaged(c)
		s.replaceByHash(c, kind|moved, s.summandOf(c))
		return s.fault.Load() == nil
	}
	var r kv.Record
	c.frame.decode(&r)
	if kind == kindTombstone && valid {
		kind, r.Value = kindRemoval, nil
	}
	s.replace(c, kind|moved, &r, valid)
	if kind == kindRemoval {
		s.cleaner.dirty = s.End()
	}
	return s.fault.Load() == nil
}

// cleanHole is cleanBatch at a hole. It waits until the current records in it are known.
func (s *Store) cleanHole(g *segment) (size int, ok bool) {
	c := &s.cleaner
	if c.hole == nil {
		g.reusable = false
		c.hole = s.takeHole(g.holeAt(c.offset, g.used))
	}
	h := c.hole
	if !h.surveyed {
		return 0, false
	}
	for carried := 0; len(h.ids) > 0; carried, h.ids = carried+1, h.ids[1:] {
		if carried == holeSliceRecords {
			return minCleanBytes, true
		}
		var record found
		if err := s.fetch(h.ids[0], &record); err != nil {
			s.fail(err)
			return 0, false
		}
		if h.has(record.ref) && !s.carry(&record) {
			return 0, false
		}
	}
	if len(s.mark) > 0 && !s.cleanMark(g, h.offset, h.end) {
		return 0, false
	}
	c.offset, c.hole = h.end, nil
	return h.end - h.offset, true
}

// roomToCopy keeps the cleaner from running the store out of room. Where the next segment
// is in doubt, it leaves an eighth of this one to the appends under way.
func (s *Store) roomToCopy(bytes int) bool {
	c, low := &s.cleaner, s.Low()
	if low && s.spares.ready.Load() == nil {
		bytes += s.segmentBytes() / 8
	}
	switch {
	case s.active.fits(bytes):
	case low && s.freeing(), c.starved && !s.space.trying:
		return false
	case !s.tryToFit(bytes, s.segmentBytes(), keptByCleaning):
		c.starved = true
		return false
	}
	c.starved = false
	return true
}
