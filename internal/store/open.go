package store

import (
	"bytes"
	"errors"
	"math"
	"slices"

	"github.com/healkv/heal/internal/clock"
	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/store/index"
	"github.com/healkv/heal/internal/store/sums"
	"github.com/healkv/heal/internal/store/vfs"
	"github.com/healkv/heal/pmem"
)

// Open opens the store in opts.Dir, or creates one. All that it loads is durable when it returns.
// The error is a *DamageError, wraps ErrNoSpace or ErrNewerFormat, or is failed I/O or bad options.
func Open(opts Options) (*Store, Report, error) { return open(opts, math.MaxUint64) }

func open(opts Options, hashMask uint64) (*Store, Report, error) {
	s, err := newStore(opts)
	if err != nil {
		return nil, Report{}, err
	}
	s.hashMask = hashMask
	o := opener{Store: s, report: Report{Medium: s.disk.medium}}
	if err := s.disk.guarded(o.open); err != nil {
		s.abandon()
		return nil, o.report, s.disk.classify(err)
	}
	o.report.End = s.End()
	s.cleaner.seen, s.cleaner.dirty, s.cleaner.changed = s.End(), s.End(), s.End()
	if garbage := o.garbage; len(garbage) > 0 {
		s.spawn(func() error {
			defer s.freed()
			return removeAll(garbage)
		}, nil)
	}
	s.prepareSpare()
	if opts.FS == nil {
		s.startTimer()
	}
	if s.index.Loading() || s.snapshots.durable.bare() || s.snapshots.resummed || s.holes.busy() || len(s.damage.ids) > 0 {
		s.opts.Wake()
	}
	return s, o.report, nil
}

func newStore(opts Options) (*Store, error) {
	if err := opts.complete(); err != nil {
		return nil, err
	}
	d, err := openDisk(opts)
	if err != nil {
		return nil, d.classify(err)
	}
	s := &Store{opts: opts, disk: d, seed: opts.Seed, hashMask: math.MaxUint64}
	s.hashSeed.Store(opts.HashSeed)
	s.pins.drained = clock.NewSignal()
	return s, nil
}

// abandon frees a store that was never handed out.
func (s *Store) abandon() {
	s.disk.unmapAll()
	if s.index != nil {
		s.index.Close()
	}
}

// opener is the state of one Open.
type opener struct {
	*Store
	report  Report
	files   []file
	garbage []file // of no use, and safe to remove at any time

	tailFlushed int         // how far the last segment is known to be durable
	counted     kv.Position // how far the totals go
	holesMet    []*hole     // by the replay
}

func (o *opener) has(kind string) bool {
	return slices.ContainsFunc(o.files, func(f file) bool { return f.kind == kind })
}

func (o *opener) open() (err error) {
	d := o.disk
	o.files, err = d.list()
	if err != nil {
		return err
	}
	// A killed process may have left names that are not yet durable.
	for _, p := range d.places() {
		if len(o.files) > 0 {
			err = errors.Join(err, p.SyncDir(p.dir))
		}
	}
	switch {
	case err != nil:
		return err
	case o.has(wipingName) && !o.has(manifestName):
		if err := d.finishWipe(o.files); err != nil {
			return err
		}
		return o.create()
	case !o.has(manifestName):
		if err := o.checkNeverCreated(); err != nil {
			return err
		}
		if err := d.removeDurably(o.files); err != nil {
			return err
		}
		return o.create()
	}
	return o.load()
}

// checkNeverCreated passes a directory without a manifest only if it holds no more than a crash in create leaves.
func (o *opener) checkNeverCreated() error {
	missing := missingFile(o.disk.main.join(manifestName))
	ours, err := onlyOurs(o.files)
	if err != nil {
		return err
	}
	for _, f := range ours {
		if f.kind == temporarySuffix {
			continue
		}
		if f.kind != segmentSuffix || f.number != 1 {
			return missing
		}
		m, err := o.disk.mapFile(f.place, f.path, false)
		if err != nil {
			return err
		}
		_, flushed, sealed, err := (&segment{mapping: m, number: 1}).readHeader()
		if err != nil {
			return err
		}
		if sealed || flushed != headerBytes || tornBytes(m.data[headerBytes:]) > 0 {
			return missing
		}
		o.disk.unmap(m)
	}
	return nil
}

func (o *opener) create() error {
	o.report.Created = true
	if err := o.begin(&segment{number: 1}); err != nil {
		return err
	}
	return o.disk.writeManifest(&o.snapshots.durable)
}

// begin starts an empty log in g, which so far has only a number and a base.
func (s *Store) begin(g *segment) (err error) {
	g.mapping, err = s.allocateFirst()
	if err != nil {
		return err
	}
	g.used = headerBytes
	s.index = index.New(nil, 0)
	s.publish([]*segment{g})
	s.resume(g)
	s.cleaner = cleaner{number: g.number, offset: headerBytes}
	s.sums.use(sums.New(0))
	s.snapshots.durable = *s.cut()
	s.snapshots.durable.news, s.snapshots.durable.sums = nil, storedSums{present: true}
	return s.install(g)
}

// resume puts the owner and the flusher at the end of g, which is durable.
func (s *Store) resume(g *segment) {
	s.active, s.flusher, s.spares.lastNumber = g, flusher{g, g.used}, g.number
	s.end.Store(uint64(g.position(g.used)))
	s.written.Store(uint64(g.position(g.used)))
	s.flushed.Store(uint64(g.position(g.used)))
}

// allocateFirst makes do with a small segment on a full disk, where the store must open all the same.
func (s *Store) allocateFirst() (*mapping, error) {
	s.claim()
	size, warm := min(smallSegmentBytes, s.segmentBytes()), vfs.Cold
	if s.disk.medium == pmem.File {
		size, warm = min(firstSegmentBytes, size), vfs.Written
	}
	m, err := s.disk.allocate(size, warm, keptByAppends)
	if isNoSpace(err) {
		return s.disk.allocate(s.lastResortBytes(), warm, nothing)
	}
	return m, err
}

func (o *opener) load() error {
	d := o.disk
	m, err := d.readManifest()
	if err != nil {
		return err
	}
	o.seed, o.snapshots.durable = m.seed, m
	o.cleaner = cleaner{number: m.first, offset: headerBytes}
	inUse := d.pathsOf(&m)
	for _, f := range o.files {
		unused := (f.kind == runSuffix || f.kind == sumsSuffix) && !slices.Contains(inUse, d.main.numbered(f.number, f.kind))
		if unused || f.kind == temporarySuffix || f.kind == segmentSuffix && f.number < m.first {
			o.garbage = append(o.garbage, f)
		}
	}
	for _, r := range slices.Concat(m.runs, m.sums.files) {
		d.serial.Store(max(d.serial.Load(), r.number))
	}
	if err := o.mapLog(&m); err != nil {
		return err
	}
	if err := o.restore(&m); err != nil {
		return err
	}
	o.claim()
	if err := o.updateManifest(&m); err != nil {
		return err
	}
	return o.leaveTail()
}

// updateManifest replaces the one that was read, if that no longer holds.
func (o *opener) updateManifest(read *manifest) error {
	d, m := o.disk, &o.snapshots.durable
	m.pmem, d.stored.paths = d.hot != d.main, d.pathsOf(m)
	if read.corrected != nil {
		o.report.Corrected = append(o.report.Corrected, read.corrected)
		d.keepDamagedManifest()
	} else if bytes.Equal(m.encode(), read.encode()) {
		return nil
	}
	return d.writeManifest(m)
}

// leaveTail makes the loaded log durable, seals it and starts a new segment, so
// that whatever lies beyond its end is never looked at again.
func (o *opener) leaveTail() error {
	tail := o.active
	if err := tail.Rewrite(o.tailFlushed, tail.used); err != nil {
		return tail.flushFailed(err)
	}
	g := o.spares.take()
	m, err := o.allocateFirst()
	if isNoSpace(err) {
		err = o.giveBack(tail)
		if err == nil {
			m, err = o.allocateFirst()
		}
	}
	if err != nil {
		return err
	}
	g.mapping = m
	o.activate(g)
	return o.flushTo(o.End())
}

// giveBack frees the garbage, and the end of the last segment.
func (o *opener) giveBack(tail *segment) error {
	if err := removeAll(o.garbage); err != nil {
		return err
	}
	o.garbage, tail.size = nil, tail.used
	return tail.place.Truncate(tail.path(), int64(tail.used))
}
