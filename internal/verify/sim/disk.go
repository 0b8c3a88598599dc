package sim

import (
	"errors"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/store"
	"github.com/healkv/heal/internal/store/memfs"
)

// disk holds one shard's log.
type disk interface {
	// open returns nil and a *store.DamageError if only a salvage will help, and nil
	// and another error if it is worth trying again.
	open() (shardLog, error)
	cutPower()
	salvage()
	clone() disk
	// keep does the I/O of keeping a copy, which may fail.
	keep() error
	// rot damages what is stored, so that it may no longer open, and failSoon makes one of the next I/Os fail.
	rot()
	failSoon()
	// rotted reports whether it has rotted since it was last salvaged.
	rotted() bool
	// flip changes a bit, which may cost one record and no more: the key's, if it can aim. It reports whether it did.
	flip(key []byte) bool
}

// shardLog is an open log.
type shardLog interface {
	kv.Log
	WriteOut()
	// flush makes the log durable at least up to position.
	flush(position kv.Position)
	durable() kv.Position
	Read(reader uint32, reads []*kv.Op)
	Maintain(cleanLimit kv.Position) (more bool)
	Err() error
	close()
}

func (w *world) newDisk() disk {
	if w.realStore {
		return &storeDisk{w: w, fs: memfs.New()}
	}
	return &modelDisk{w: w}
}

// storeDisk is the shipped store over a file system that can lose power.
type storeDisk struct {
	w               *world
	fs              *memfs.FS
	rotten, flipped bool
}

type storeLog struct {
	*store.Store
	w       *world
	jobs    []func()
	flushed kv.Position
	// mayBeCut is set if a flipped bit may have passed for a torn tail, as it can in the last flush before a loss of power.
	mayBeCut bool
}

func (d *storeDisk) options() store.Options {
	return store.Options{Dir: "shard", FS: d.fs, SegmentBytes: store.MinSegmentBytes, Seed: d.w.Uint64(), HashSeed: 1}
}

func (d *storeDisk) open() (shardLog, error) {
	l, options := &storeLog{w: d.w}, d.options()
	options.Background = func(job func()) { l.jobs = append(l.jobs, job) }
	opened, report, err := store.Open(options)
	if errors.Is(err, store.ErrNewerFormat) {
		d.w.failf("damage is taken for a newer format: %v", err)
	}
	if err != nil {
		return nil, err
	}
	if report.Torn != nil {
		d.w.reach(tornTail)
		l.mayBeCut = d.flipped
	}
	if report.Recycled {
		d.w.reach(recycledTail)
	}
	l.Store, l.flushed = opened, report.End
	return l, nil
}

func (d *storeDisk) cutPower() { d.fs.Crash(d.w.Rand) }

func (d *storeDisk) salvage() {
	d.rotten, d.flipped = false, false
	for _, err := store.Salvage(d.options()); err != nil; _, err = store.Salvage(d.options()) {
		d.w.logf("a salvage failed, and is tried again: %v", err)
	}
}

func (d *storeDisk) clone() disk {
	return &storeDisk{w: d.w, fs: d.fs.Clone(), rotten: d.rotten, flipped: d.flipped}
}

// flip strikes any file, but only once: two bits may hide a record's key.
func (d *storeDisk) flip([]byte) bool {
	if d.flipped {
		return false
	}
	d.flipped = true
	d.fs.FlipRandomBit(d.w.Rand)
	return true
}

func (d *storeDisk) rot() {
	d.rotten = true
	d.fs.FlipRandomBit(d.w.Rand)
}

func (d *storeDisk) rotted() bool { return d.rotten }
func (d *storeDisk) failSoon()    { d.fs.FailAt(1 + d.w.IntN(8)) }

func (l *storeLog) flush(kv.Position)             { l.flushed, _ = l.Sync() } // the store latches the error
func (l *storeLog) durable() kv.Position          { return l.flushed }
func (l *storeLog) Read(_ uint32, reads []*kv.Op) { l.ReadBatch(reads) }
func (l *storeLog) close()                        { _ = l.Close() } // its error is the fault

func (l *storeLog) Maintain(cleanLimit kv.Position) bool {
	if len(l.jobs) > 0 && l.w.oneIn(2) {
		next(&l.jobs)
	}
	before := l.Len()
	more := l.Store.Maintain(cleanLimit)
	if l.Len() < before {
		l.w.reach(storeReclaimedTombstone)
	}
	return more
}
