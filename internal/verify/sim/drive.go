package sim

// A machine's disks as the driver sees them.

import (
	"errors"
	"fmt"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/replica"
)

// drive is a replica.Disk over whichever disk the machine has in that place.
type drive struct {
	*machine
	index int
}

func (d drive) Open() (replica.Store, error) {
	if d.diskFull && d.w.oneIn(2) {
		return nil, kv.ErrNoSpace
	}
	log, err := d.disks[d.index].open()
	if err != nil {
		d.checkDamage(err)
		return nil, d.blameRoom(err)
	}
	if l, ok := log.(*storeLog); ok && l.mayBeCut {
		d.harmed, d.w.cutByFlip = true, true
	}
	d.logs[d.index] = &watchedLog{shardLog: log, drive: d}
	return d.logs[d.index], nil
}

func (d drive) Close() {
	d.checkDamage(d.logs[d.index].Err())
	d.logs[d.index].close()
	d.logs[d.index] = nil
}

func (d drive) Salvage() error {
	d.w.logf("n%d salvages shard %d", d.id, d.index)
	d.w.reach(salvaged)
	d.salvaged[d.index] = true
	d.disks[d.index].salvage()
	return nil
}

func (d drive) Salvaged() bool { return d.salvaged[d.index] }

func (d drive) DropSalvageNote() error {
	d.salvaged[d.index] = false
	return nil
}

func isDamage(err error) bool {
	_, damaged := errors.AsType[replica.Damage](err)
	return damaged
}

func (d drive) checkDamage(err error) {
	if isDamage(err) && !d.harmed && d.w.flips == 0 {
		d.w.failf("node %d finds damage that nothing caused: %v", d.id, err)
	}
}

// blameRoom makes failed I/O on a full disk a lack of room.
func (d drive) blameRoom(err error) error {
	if err != nil && d.diskFull && !isDamage(err) {
		return fmt.Errorf("%w: %w", kv.ErrNoSpace, err)
	}
	return err
}

func (l *watchedLog) Err() error        { return l.drive.blameRoom(l.shardLog.Err()) }
func (l *watchedLog) Low() bool         { return l.drive.diskFull }
func (l *watchedLog) CanFollow() bool   { return !l.drive.diskFull }
func (l *watchedLog) FlushBlocks() bool { return !l.drive.w.inlineFlush }

func (l *watchedLog) Flush() (kv.Position, error) {
	l.WriteOut()
	l.flush(l.End())
	return l.durable(), l.Err()
}
