package sim

import (
	"errors"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/store"
	"github.com/healkv/heal/internal/verify"
)

// modelDisk is the model of a log, with faults, and a cleaner that is as eager as the clean limit allows.
type modelDisk struct {
	w *world
	verify.Log
	rotten bool
	// failIn counts down the flushes until one fails.
	failIn int
	// cleaned is how many entries the cleaner has passed since the log was opened.
	cleaned int
	// salvagedAt is where the log ended before its last salvage.
	salvagedAt kv.Position
}

var (
	errRotten = &store.DamageError{File: "the model of a log", What: "it has rotted"}
	errFlush  = errors.New("a flush failed")
)

func (d *modelDisk) open() (shardLog, error) {
	if d.rotten {
		return nil, errRotten
	}
	d.Log, d.cleaned = d.Copy(len(d.Entries)), 0
	d.Flushed, d.Sized, d.SumDepth = d.End(), true, d.w.sumDepth
	return d, nil
}

func (d *modelDisk) cutPower() {
	keep := d.After(d.Flushed)
	if d.w.stormy && d.w.oneIn(2) {
		keep += d.w.IntN(len(d.Entries) - keep + 1)
	}
	d.Log = d.Copy(keep)
}

func (d *modelDisk) clone() disk {
	return &modelDisk{w: d.w, Log: d.Copy(len(d.Entries)), rotten: d.rotten, salvagedAt: d.salvagedAt}
}

// salvage loses some entries, so that older records come back, and moves the rest beyond the old end.
func (d *modelDisk) salvage() {
	var readable verify.Log
	for _, e := range d.Entries {
		if !e.Rotten && !d.w.oneIn(4) {
			readable.Add(e)
		}
	}
	end := d.End()
	*d = modelDisk{w: d.w, Log: verify.Log{Sized: true}, salvagedAt: end}
	d.Entries = []verify.Entry{{Stored: kv.Stored{Position: end + 1}, Kind: verify.Mark}}
	for i, e := range readable.Entries {
		if e.Kind == verify.Record && readable.Current(i) {
			e.Moved = false
			d.Add(e)
		}
	}
	d.Mark(readable.LastMark())
	d.Flushed = d.End()
}

func (d *modelDisk) flip(key []byte) bool {
	for i := range d.Entries {
		if e := &d.Entries[i]; d.Current(i) && e.Hash == d.Hash(key) && !e.Rotten {
			e.Rotten = true
			return true
		}
	}
	return false
}

func (d *modelDisk) rot()                 { d.rotten = true }
func (d *modelDisk) rotted() bool         { return d.rotten }
func (d *modelDisk) failSoon()            { d.failIn = 1 + d.w.IntN(3) }
func (*modelDisk) WriteOut()              {}
func (d *modelDisk) durable() kv.Position { return d.Flushed }
func (d *modelDisk) close()               { d.flush(d.End()) }

func (d *modelDisk) Lookup(key []byte, found *kv.Stored) bool {
	held := d.Log.Lookup(key, found)
	if held && d.rotten && d.w.oneIn(20) {
		d.Fault = errRotten
		return false
	}
	return held
}

func (d *modelDisk) Since(from kv.Position, visit func(key []byte, at kv.Position) bool) bool {
	first := d.After(from)
	if from > d.salvagedAt && (first < d.cleaned || first == 0 || d.Entries[first-1].Position != from) {
		d.w.failf("the log is read from %d, which it never gave out or has cleaned", from)
	}
	if first < d.cleaned {
		from = d.Entries[d.cleaned-1].Position
	}
	return d.Log.Since(from, visit)
}

func (d *modelDisk) flush(position kv.Position) {
	d.failIn--
	if d.failIn == 0 {
		d.Fault = errFlush
	}
	if d.Fault == nil {
		d.Flushed = max(d.Flushed, position)
	}
}

// Maintain scrubs, reclaims valid tombstones, and now and then moves a record to the log's end.
func (d *modelDisk) Maintain(cleanLimit kv.Position) bool {
	if len(d.Entries) > 0 && d.w.flips > 0 && d.w.oneIn(8) {
		d.Scrub(d.w.IntN(len(d.Entries)))
	}
	if d.Fault != nil || d.cleaned == len(d.Entries) || d.Entries[d.cleaned].Position > cleanLimit || !d.w.oneIn(d.w.cleanOneIn) {
		return false
	}
	for end := d.After(min(cleanLimit, d.Flushed)); d.cleaned < end; d.cleaned++ {
		e := d.Entries[d.cleaned]
		e.Moved = true
		switch {
		case !d.Current(d.cleaned):
		case e.Rotten:
			d.Scrub(d.cleaned)
		case e.Tombstone && e.Valid:
			d.w.logf("the cleaner reclaims %v", &e.Record)
			d.w.reach(reclaimedTombstone)
			e.Kind = verify.Removal
			d.Add(e)
		case d.w.oneIn(4):
			d.Add(e)
		}
	}
	return false
}
