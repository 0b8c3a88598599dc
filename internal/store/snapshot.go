package store

// The snapshot is a stack of sorted runs. A background job makes each from the changes in a stretch of
// the log, so its cost follows the writes and not the size of the index, and the owner
// only notes where the stretch ends. Another job merges runs to keep them few.
//
// The log alone is enough to rebuild the index. So where there is no room for the run that would let
// cleaned segments go, the snapshot is given up, and is written anew once there is room.

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/kv/invariant"
	"github.com/healkv/heal/internal/store/index"
)

const (
	// A run is cut after this much, which bounds what a restart replays.
	snapshotBytes  = 16 << 20
	snapshotFrames = 32 << 10
	// Replaying a frame costs as much as checking so many bytes.
	replayFrameBytes = snapshotBytes / snapshotFrames
	// In a hurry it is so many times more.
	hurriedSnapshots = 16
	minMergeRuns     = 4
	maxRuns          = 16
	// hopelessRuns have piled up for want of room to merge them.
	hopelessRuns = 4 * maxRuns
	// runEntryBytes is an entry's size in a run, with its part of the block's trailer, rounded up.
	runEntryBytes = 18
)

type snapshots struct {
	durable  manifest   // what a restart would start from
	cut      *manifest  // the next one but for its runs, waiting for the log to be flushed that far
	untried  bool       // cut has not been refused for want of room
	urgent   bool       // damage was found or replaced
	resummed bool       // the sums were made anew
	frames   int        // appended since the last cut
	merged   *merge     // done, and not yet in the manifest
	mapped   []*mapping // the runs under the index, until it has loaded them and no lookup is owed
	// mergeRefused was the newest run when a merge found no space. The next attempt waits for a newer one.
	mergeRefused runInfo

	// retryAt is how far the log must get before a bare store tries again to write a snapshot.
	retryAt kv.Position
	// wanted is set while the store is bare.
	wanted atomic.Bool

	committing, merging bool
	starved             atomic.Bool
}

// merge replaces consecutive runs by one, or by none if they cancel out.
type merge struct{ inputs, output []runInfo }

func (s *Store) snapshot() {
	p := &s.snapshots
	if bare := p.durable.bare(); bare != p.wanted.Load() {
		p.wanted.Store(bare)
	}
	if p.committing {
		return
	}
	// A cut that found no room yields to one that frees segments, which can do without a run.
	if p.cut == nil && s.snapshotDue() || p.cut != nil && p.starved.Load() && s.cleaner.number > p.cut.first {
		p.cut, p.untried = s.cut(), true
	}
	if !p.merging && p.merged == nil && !p.hopeless() && !p.starved.Load() && (!s.hurried || len(p.durable.runs) >= maxRuns) {
		s.startMerge()
	}
	switch {
	case !p.untried && !s.mayTry(&p.starved):
	case p.cut != nil && uint64(p.cut.position) <= s.flushed.Load():
		p.untried = false
		s.startCommit(*p.cut)
	case p.merged != nil && s.mayTry(&p.starved):
		s.startCommit(p.durable)
	}
}

func (p *snapshots) hopeless() bool {
	return p.mergeRefused != runInfo{} && len(p.durable.runs) >= hopelessRuns
}

func (s *Store) snapshotDue() bool {
	p, times := &s.snapshots, 1
	switch {
	// With room to spare, one cleaned segment can wait for the next snapshot that is due anyway.
	case s.cleaner.number > p.durable.first+1, s.cleaner.number > p.durable.first && (s.Low() || s.near() || p.durable.bare()):
		return true
	case p.durable.bare():
		return s.roomForSnapshot()
	case (p.urgent || p.resummed && !s.hurried) && !s.Low():
		return true
	case s.hurried:
		times = hurriedSnapshots
	}
	bytes := int(s.End() - p.durable.position)
	return bytes+p.frames*replayFrameBytes >= times*snapshotBytes || bytes >= times*s.opts.SegmentBytes
}

// roomForSnapshot reports whether a bare store should try to write one.
func (s *Store) roomForSnapshot() bool {
	return !s.Low() && !s.near() && s.End() >= s.snapshots.retryAt && s.opts.Reserve.freeBytes() >= 2*runEntryBytes*s.Len()
}

// cut describes the store as it is now.
func (s *Store) cut() *manifest {
	s.snapshots.frames = 0
	first := s.segments.Load().numbered(s.cleaner.number)
	return &manifest{
		pmem: s.disk.hot != s.disk.main, seed: s.seed, hashSeed: s.Order(), news: s.news(), sums: s.snapshots.durable.sums,
		first: first.number, base: first.base,
		position: s.End(), maxTwin: s.maxTwin.Load(), mark: bytes.Clone(s.mark),
		keys: s.totals.keys.Load(), tombstones: s.totals.tombstones.Load(), liveBytes: s.totals.liveBytes.Load(),
	}
}

// startCommit makes next the manifest, with the runs that it needs.
func (s *Store) startCommit(next manifest) {
	if flushed := s.flushed.Load(); uint64(next.position) > flushed {
		invariant.Failf("a snapshot at %d is ahead of the log, which is durable up to %d", next.position, flushed)
	}
	p := &s.snapshots
	old, merged := p.durable, p.merged
	from := old.position
	if old.bare() {
		from = next.base
	}
	next.runs, next.sums = slices.Clone(old.realRuns()), old.sums
	if next.news != nil {
		next.news.fromLog = old.bare()
	}
	var obsolete []runInfo
	if merged != nil {
		at := slices.Index(next.runs, merged.inputs[0])
		next.runs, obsolete = slices.Replace(next.runs, at, at+len(merged.inputs), merged.output...), merged.inputs
	}
	// The runs cannot go while a merge reads them.
	mayGiveUp := old.bare() || !p.merging && (next.first > old.first || p.hopeless())
	tryRun, keep := !mayGiveUp || !p.hopeless(), keptByRuns
	if old.bare() {
		tryRun, keep = s.roomForSnapshot(), fullShare
	}
	p.committing = true
	committed := false
	s.spawn(func() error {
		err := error(syscall.ENOSPC)
		if tryRun {
			err = s.commit(&next, from, keep)
		}
		if isNoSpace(err) && !errors.Is(err, errManifestInDoubt) && mayGiveUp {
			obsolete = slices.Concat(obsolete, next.runs)
			next.makeBare()
			err = s.disk.writeManifest(&next)
		}
		committed = err == nil
		paths := s.disk.sumsOnlyIn(old.sums, next.sums)
		for _, r := range obsolete {
			paths = append(paths, s.disk.runPath(r.number))
		}
		if committed && len(paths) > 0 {
			for _, path := range paths {
				err = errors.Join(err, s.disk.main.remove(path))
			}
			s.freed()
		}
		return s.noteSpace(&p.starved, err)
	}, func() {
		p.committing = false
		if !committed {
			return
		}
		if next.news != nil {
			s.sums.forget(len(next.news.changes), s.hurried)
			p.cut, next.news = nil, nil
		}
		p.durable = next
		if merged != nil {
			p.merged = nil
		}
		if next.bare() {
			p.mergeRefused = runInfo{}
		}
		if next.bare() && old.bare() && tryRun {
			// Each attempt reads the whole log, and a quota does not show in what is free.
			p.retryAt = next.position + (next.position-next.base)/8 + 1
		}
		s.dropSegmentsBefore(next.first)
	})
}

// commit stores m, with a run and sums for its news, which start at from. If it fails, m is as it was.
func (s *Store) commit(m *manifest, from kv.Position, keep share) (err error) {
	d, next := s.disk, *m
	if m.news == nil {
		return d.writeManifest(m)
	}
	run, err := s.writeChanges(m, from, keep)
	if err != nil {
		return err
	}
	next.runs = slices.Concat(m.runs, run)
	next.sums, err = d.writeSums(m.sums, m.news, keep)
	added := d.sumsOnlyIn(next.sums, m.sums)
	if len(run) > 0 {
		added = append(added, d.runPath(run[0].number))
	}
	if err == nil && len(added) > 0 {
		err = d.main.SyncDir(d.main.dir)
	}
	if err == nil {
		err = d.writeManifest(&next)
	}
	if err == nil {
		*m = next
	} else if !errors.Is(err, errManifestInDoubt) {
		for _, path := range added {
			_ = d.main.Remove(path) // or else the next Open does
		}
	}
	return err
}

// runScratch is a megabyte or so. As garbage, it would have a busy node collect many times a second.
type runScratch struct {
	entries []index.Entry
	index.Sorter
}

var runScratches = sync.Pool{New: func() any { return new(runScratch) }}

// writeChanges writes the run for a cut's news.
func (s *Store) writeChanges(m *manifest, from kv.Position, keep share) ([]runInfo, error) {
	scratch := runScratches.Get().(*runScratch)
	entries, err := s.entries(m, from, scratch.entries[:0])
	if err != nil {
		return nil, err
	}
	scratch.entries = entries
	if len(entries) <= 2*snapshotFrames {
		defer runScratches.Put(scratch)
	}
	entries = scratch.Latest(entries)
	if len(m.runs) == 0 {
		// A removal is kept only while there are older runs for it to hide.
		entries = slices.DeleteFunc(entries, func(e index.Entry) bool { return e.Ref == 0 })
	}
	return s.disk.writeRun(int64(len(entries)), keep, func(w *index.Writer) error {
		for _, e := range entries {
			if err := w.Add(e); err != nil {
				return err
			}
		}
		return nil
	})
}

func (s *Store) entries(m *manifest, from kv.Position, entries []index.Entry) ([]index.Entry, error) {
	entries = slices.Grow(entries, len(m.news.changes))
	if !m.news.fromLog {
		for _, c := range m.news.changes {
			if c.inIndex() {
				entries = append(entries, index.Entry{ID: c.id, Ref: uint64(c.ref)})
			}
		}
		return entries, nil
	}
	pin, _ := s.BeginRead() // Close ends the jobs before the reads
	defer s.EndRead(pin)
	err := s.segments.Load().walkKnown(from, m.position, func(g *segment, offset int, f frame, _ *hole) error {
		if h := f.shape(); h.kind() != kindMark {
			entries = append(entries, index.Entry{ID: s.idOf(f), Ref: uint64(refTo(g, offset, h))})
		}
		return nil
	})
	return entries, err
}

// writeRun writes a run of at most so many entries, unless it turns out empty. Its name is not yet durable.
func (d *disk) writeRun(entries int64, keep share, fill func(*index.Writer) error) ([]runInfo, error) {
	if entries == 0 {
		return nil, nil
	}
	r := runInfo{number: d.unusedNumber(d.main, runSuffix)}
	err := d.main.spend(entries*runEntryBytes, keep, func() error {
		return d.main.write(d.runPath(r.number), func(out io.Writer) (err error) {
			w := index.NewWriter(out, r.number)
			err = fill(w)
			if err == nil {
				r.entries, err = w.Finish()
			}
			return err
		})
	})
	switch {
	case err != nil:
		return nil, err
	case r.entries == 0:
		return nil, d.main.remove(d.runPath(r.number))
	}
	return []runInfo{r}, nil
}

func (s *Store) dropSegmentsBefore(first uint64) {
	if first > s.cleaner.number {
		invariant.Failf("the segments before %d are let go, but the cleaner is at %d", first, s.cleaner.number)
	}
	list := s.segments.Load()
	gone := list.all[:first-list.first]
	if len(gone) == 0 {
		return
	}
	s.publish(slices.Clone(list.all[len(gone):]))
	s.holes.forgetBefore(first)
	for _, g := range gone {
		s.cleaner.cleanedBytes -= int64(g.size)
		s.retire(g.mapping, true)
	}
}

// lastSnapshot runs in Close, with the log flushed and no job left.
func (s *Store) lastSnapshot() {
	p := &s.snapshots
	if s.End() > p.durable.position || s.cleaner.number > p.durable.first || s.snapshotDue() || p.merged != nil || p.cut != nil || p.resummed {
		p.cut = s.cut()
		s.startCommit(*p.cut)
		s.finishJobs()
	}
}
