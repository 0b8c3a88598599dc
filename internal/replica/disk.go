package replica

import (
	"errors"

	"github.com/healkv/heal/internal/kv"
)

// Disk holds one shard's store.
type Disk interface {
	// Open returns a store, all of which is durable. Its error is a Damage, wraps kv.ErrNoSpace, or ends the process.
	Open() (Store, error)
	// Close closes what Open returned.
	Close()
	// Keep durably puts aside a copy of a store that is closed, and that the forced start of that epoch has parted from the cluster.
	Keep(forced uint32) error
	// Salvage makes a new store of all that is readable in one that cannot be opened, and keeps the old files.
	Salvage() error
	// Salvaged reports whether the store may lack any key, from a salvage until DropSalvageNote.
	Salvaged() bool
	DropSalvageNote() error
}

// Damage is data that was once durable and can no longer be read.
type Damage interface {
	error
	// InIndex reports that opening the store again mends it.
	InIndex() bool
}

// Store is an open log. Package store documents the methods, and which thread may call each.
type Store interface {
	kv.Log
	// Read answers reads from any thread, and leaves those that must wait for their key with kv.TryAgain.
	Read(reader uint32, reads []*kv.Op)
	WriteOut()
	Flush() (kv.Position, error)
	FlushBlocks() bool
	Maintain(cleanLimit kv.Position) (more bool)
	Hurry(on bool, expectedKeys int64)
	SetOnlyCopy(only bool)
	// Err is the fault that the store has latched.
	Err() error
	Room
}

// Room is whether a store can take more.
type Room interface {
	Low() bool
	Behind() bool
	CanFollow() bool
	Headroom() int64
	RoomForDeletes(bytes int) bool
	Lost() error
}

// volume is a disk and what is known of it. It is a shard's from Start to Stop, and otherwise Load's.
type volume struct {
	disk Disk
	// store is nil while closed.
	store Store
	// damage keeps the store closed until it is salvaged, which waits until other members are known to have the data.
	damage  Damage
	salvage bool
	// lastDamage is what ended the last instance, if opening the store again was to mend it.
	lastDamage string
	// unfit is set from when the shard said so until it is complete again.
	unfit bool
	// starved is the fault, if the last instance ended for want of room.
	starved error
	// onlyMember is set if the last membership had no other.
	onlyMember bool
	// cleanLimit is how far the log may be cleaned between instances, or 0.
	cleanLimit kv.Position
	keeping
}

func (v *volume) failed() bool { return v.store != nil && v.store.Err() != nil }

// open makes the store ready, or finds it damaged.
func (v *volume) open() error {
	if v.failed() {
		// Opening finds most damage again as that of one record. What ends two instances in a row does not go that way.
		damage := v.noteFault(v.store.Err())
		if damage != nil && damage.Error() == v.lastDamage {
			v.damage = damage
		} else if damage != nil {
			v.lastDamage = damage.Error()
		}
		v.close()
	}
	if v.salvage {
		if err := v.disk.Salvage(); err != nil {
			return err
		}
		v.salvage, v.damage, v.lastDamage, v.cleanLimit = false, nil, "", 0
	}
	if v.store != nil || v.damage != nil {
		return nil
	}
	store, err := v.disk.Open()
	if err == nil {
		v.store = store
		return nil
	}
	v.damage = v.noteFault(err)
	if v.damage != nil {
		return nil
	}
	return err
}

// noteFault returns the damage to the log that the fault is, or nil.
func (v *volume) noteFault(err error) Damage {
	if errors.Is(err, kv.ErrNoSpace) {
		v.starved = err
	} else {
		v.cleanLimit = 0 // what opens next may be another log, or a shorter one
	}
	if damage, ok := errors.AsType[Damage](err); ok && !damage.InIndex() {
		return damage
	}
	return nil
}

// doubtful reports whether the store may lack any key. Those are on nobody's list, so its log must not pass for complete.
func (v *volume) doubtful() bool { return v.unfit || v.disk.Salvaged() }

func (v *volume) close() {
	if v.store != nil {
		v.disk.Close()
		v.store = nil
	}
}

// cleanAlone does a slice of a store's upkeep outside any step, and reports whether more is to come.
func (v *volume) cleanAlone() bool {
	more := v.store.Maintain(v.cleanLimit)
	_, _ = v.store.Flush() // a failure latches
	return more || v.store.Behind()
}
