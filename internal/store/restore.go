package store

// How Open gets the index and the sums: from the snapshot and the log after it, or else from the whole log.

import (
	"bytes"
	"errors"
	"math"
	"slices"

	"github.com/healkv/heal/internal/store/index"
	"github.com/healkv/heal/internal/store/sums"
)

// eagerCheckBytes is the size up to which a snapshot is checked whole before it is used.
const eagerCheckBytes = 8 << 20

// Why a log cannot be indexed under another seed.
var (
	errCollision   = errors.New("two keys would share a hash")
	errPlaceholder = errors.New("the log has a record of which only the hash is known")
)

func (o *opener) restore(m *manifest) error {
	if seed := o.opts.HashSeed; seed != 0 && seed != m.hashSeed {
		err := o.reindex(m, seed)
		if err == nil {
			return o.finishSums()
		}
		o.report.OwnOrder = err
		o.index.Close()
	}
	o.hashSeed.Store(m.hashSeed)
	runs, err := o.openRuns(m)
	if err != nil {
		return err
	}
	o.start(m, runs)
	err = o.loadSums()
	if err == nil {
		err = o.replay()
	}
	if err == nil {
		err = o.finishSums()
	}
	// A large snapshot is checked only as it is read.
	damage, ok := errors.AsType[*DamageError](err)
	if !ok || !damage.InIndex() {
		return err
	}
	o.report.Rebuilt = damage
	o.fault.Store(nil)
	o.unsound.Store(false)
	o.dropSnapshot()
	o.index.Close()
	o.start(m, nil)
	if err := o.replay(); err != nil {
		return err
	}
	return o.finishSums()
}

// reindex reads the whole log under another seed. If it fails, the snapshot is as it was.
func (o *opener) reindex(m *manifest, seed uint64) error {
	o.hashSeed.Store(seed)
	o.start(m, nil)
	o.report.Reindexed = true
	if err := o.replay(); err != nil {
		o.report.Reindexed = false
		return err
	}
	o.dropSnapshot()
	o.snapshots.durable.hashSeed = seed
	return nil
}

// start puts the store where the manifest has it, but for the sums.
func (o *opener) start(m *manifest, runs []*index.Run) {
	o.index = index.New(runs, m.keys+m.tombstones)
	o.maxTwin.Store(m.maxTwin)
	o.mark, o.cleaner.markAt = bytes.Clone(m.mark), 0
	o.totals.keys.Store(m.keys)
	o.totals.tombstones.Store(m.tombstones)
	o.totals.liveBytes.Store(m.liveBytes)
	o.counted, o.report.Replayed, o.holesMet, o.damage.ids = m.position, 0, nil, nil
	o.sums = summing{}
	if len(runs) == 0 {
		o.sums.use(sums.New(sums.DepthFor(o.keysToSum())))
	}
}

// openRuns maps the snapshot's runs, or gives the snapshot up if they are damaged or cannot be mapped.
func (o *opener) openRuns(m *manifest) (runs []*index.Run, err error) {
	p := &o.snapshots
	err = o.disk.classify(o.disk.guarded(func() (err error) {
		if err := o.opts.Mappings.allow(len(m.realRuns()), keptByAppends); err != nil {
			return err
		}
		runs, p.mapped, err = o.disk.openRuns(m.realRuns())
		size := 0
		for _, file := range p.mapped {
			size += len(file.data)
		}
		for i := 0; err == nil && i < len(runs) && size <= eagerCheckBytes; i++ {
			err = runs[i].Verify()
		}
		return err
	}))
	if damage, ok := errors.AsType[*DamageError](err); ok || errors.Is(err, ErrMapLimit) {
		o.report.Rebuilt = damage
		o.dropSnapshot()
		return nil, nil
	}
	return runs, err
}

func (o *opener) dropSnapshot() {
	p := &o.snapshots
	for _, file := range p.mapped {
		o.disk.unmap(file)
	}
	o.discard(o.disk.pathsOf(&p.durable))
	p.mapped = nil
	p.durable.makeBare()
}

func (o *opener) discard(paths []string) {
	for _, path := range paths {
		o.garbage = append(o.garbage, file{place: o.disk.main, path: path, known: true})
	}
}

// loadSums reads the snapshot's sums. Without them, finishSums has to read every record.
func (o *opener) loadSums() error {
	m := &o.snapshots.durable
	if m.sums.present {
		tree, damaged, err := o.disk.readSums(m.sums)
		if err == nil {
			o.sums.use(tree)
			o.damage.ids = slices.Compact(slices.Sorted(slices.Values(damaged)))
			return nil
		}
		damage, ok := errors.AsType[*DamageError](err)
		if !ok && !errors.Is(err, ErrMapLimit) {
			return err
		}
		o.report.Rebuilt = damage
		o.discard(o.disk.sumsOnlyIn(m.sums, storedSums{}))
		m.sums = storedSums{}
	}
	if o.sums.tree == nil {
		o.sums.use(sums.New(0))
	}
	return nil
}

// replay brings the index, the totals and the mark from the snapshot to the log's end.
func (o *opener) replay() error {
	m := &o.snapshots.durable
	from, whole := m.position, m.bare() || o.report.Reindexed
	if whole {
		from = m.base
	} else {
		o.sums.changes = make([]change, 0, min((o.End()-from)/128, snapshotFrames))
	}
	err := o.segments.Load().walkKnown(from, o.End(), func(g *segment, offset int, f frame, bad *hole) error {
		o.report.Replayed++
		h, at := f.shape(), g.position(offset+len(f))
		if bad != nil {
			o.holesMet = append(o.holesMet, bad)
		}
		if h.kind() == kindMark {
			o.mark, o.cleaner.markAt = append(o.mark[:0], f.value()...), at
			if bad != nil {
				o.report.Corrected = append(o.report.Corrected, g.damage(offset, "a byte of a mark was wrong"))
			}
			return nil
		}
		if at > o.counted {
			o.totals.count(h)
		}
		if whole && len(o.sums.changes) >= snapshotFrames {
			o.sums.forget(len(o.sums.changes), true)
		}
		return o.replayRecord(f, refTo(g, offset, h))
	})
	o.snapshots.frames = o.report.Replayed
	return err
}

func (o *opener) replayRecord(f frame, r ref) error {
	u, h, id := &o.sums, f.shape(), o.idOf(f)
	if o.report.Reindexed && h.byHash() {
		return errPlaceholder
	}
	if h.twin() > o.maxTwin.Load() {
		o.maxTwin.Store(h.twin())
	}
	u.changes = append(u.changes, change{id, r, f.summand(id)})
	old, inSnapshot := o.index.Swap(id, uint64(r))
	switch {
	case old != 0:
		// The frames' twin bits tell apart only the keys that collided under the seed of their day.
		if replaced := o.takeOut(id, ref(old)); o.report.Reindexed && replaced != nil && !bytes.Equal(replaced.key(), f.key()) {
			return errCollision
		}
	case inSnapshot && h.replaced() > replacedTombstone:
		// Finding the record that it replaced costs more than all the rest, and a catch-up needs no sums.
		u.owed = append(u.owed, id)
	}
	if len(o.damage.ids) > 0 && o.damage.set(id, false) {
		u.stale = append(u.stale, id)
	}
	if r != 0 && h.byHash() {
		o.damage.set(id, true)
	}
	return nil
}

// finishSums reads every record if the sums are missing or far too coarse, and counts the damage that the replay met.
func (o *opener) finishSums() error {
	m, u, keys := &o.snapshots.durable, &o.sums, o.keysToSum()
	o.damage.current.Store(int64(len(o.damage.ids)))
	o.damage.found.Store(0)
	o.holes = holes{}
	for _, h := range o.holesMet {
		o.takeHole(h)
	}
	switch {
	case !m.bare() && !m.sums.present:
		o.report.Recounted = true
		o.recount(keys)
	case u.overdue(keys):
		o.settleSums()
		u.startGrowing(sums.DepthFor(keys))
		o.grow(math.MaxInt)
	}
	return o.Err()
}
