package node

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/healkv/heal/internal/clock"
	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/replica"
	"github.com/healkv/heal/internal/store"
	"github.com/healkv/heal/pmem"
)

// disk is a replica.Disk: one shard's files, and what the log says of them.
type disk struct {
	storage *storage
	options store.Options
	log     zerolog.Logger
	// work is raised when the shard wants a step.
	work clock.Signal
	// opened is nil while the store is closed.
	opened   atomic.Pointer[store.Store]
	salvaged bool

	// found and passes are the counts of the stores that have been closed.
	countMutex    sync.Mutex
	found, passes int64
}

func (d *disk) Open() (replica.Store, error) {
	if err := d.storage.checkDirectories(); err != nil {
		return nil, err
	}
	options := d.options
	options.HashSeed = store.HashSeed(d.storage.dir.ClusterID())
	options.OnDamage = d.rotLogger()
	opened, report, err := store.Open(options)
	if err != nil {
		d.logDamage(err)
		return nil, err
	}
	d.opened.Store(opened)
	d.logOpening(report)
	return pinnedStore{opened}, nil
}

func (d *disk) Close() {
	d.countMutex.Lock()
	closing := d.opened.Swap(nil)
	stats := closing.Stats()
	d.found, d.passes = d.found+stats.DamageFound, d.passes+stats.ScrubPasses
	d.countMutex.Unlock()
	known := closing.Err()
	d.logDamage(known)
	if err := closing.Close(); err != nil && known == nil {
		d.log.Error().Err(err).Msg("closing the store")
	}
}

// scrubbed returns the damaged records found, and the passes over the log, during the life of the process.
func (d *disk) scrubbed() (found, passes int64) {
	d.countMutex.Lock()
	defer d.countMutex.Unlock()
	var stats store.Stats
	if st := d.opened.Load(); st != nil {
		stats = st.Stats()
	}
	return d.found + stats.DamageFound, d.passes + stats.ScrubPasses
}

func (d *disk) logDamage(err error) {
	damage, ok := errors.AsType[*store.DamageError](err)
	switch {
	case !ok:
	case damage.InIndex():
		logPlace(d.log.Warn(), damage).Msg("damaged index snapshot; rebuilding it from the log")
	default:
		logPlace(d.log.Error(), damage).Msg("damaged data; the shard will be repaired from its peers, and if none has the data, see `heal salvage`")
	}
}

// rotLogger keeps to a few lines a second, since one bad stretch of a disk may hold thousands of records.
func (d *disk) rotLogger() func(*store.DamageError, bool) {
	log := d.log.Sample(&zerolog.BurstSampler{Burst: 20, Period: time.Second})
	return func(damage *store.DamageError, harmless bool) {
		if harmless {
			logPlace(log.Warn(), damage).Msg("damaged data that is no longer in use")
		} else {
			logPlace(log.Error(), damage).Msg("damaged data; the record will be fetched from a peer")
		}
	}
}

func logPlace(event *zerolog.Event, damage *store.DamageError) *zerolog.Event {
	return event.Str("file", damage.File).Int64("offset", damage.Offset).Str("what", damage.What)
}

func (d *disk) logOpening(report store.Report) {
	if first := d.storage.medium.Swap(&report.Medium) == nil; first {
		event := d.log.Info().Str("medium", string(report.Medium))
		if report.Medium == pmem.Emulated {
			event = event.Str("survives", "a process crash only, not a loss of power")
		}
		event.Msg("opened the store")
	}
	if torn := report.Torn; torn != nil {
		d.log.Warn().Str("file", torn.File).Int64("offset", torn.Offset).Int64("bytes", torn.Bytes).
			Msg("dropped a torn tail of the log, which was never flushed")
	}
	if report.Rebuilt != nil {
		logPlace(d.log.Warn(), report.Rebuilt).Msg("damaged index snapshot; rebuilt it from the log")
	}
	for _, damage := range report.Corrected {
		logPlace(d.log.Warn(), damage).Msg("corrected a damaged byte by its checksum")
	}
	if report.Reindexed {
		d.log.Info().Int("records", report.Replayed).Msg("indexed the log anew, in the order that the cluster shares")
	}
	if report.OwnOrder != nil {
		d.log.Warn().Err(report.OwnOrder).Msg("cannot index the log in the order that the cluster shares; a repair of this shard takes a full copy")
	}
	if report.Recounted {
		d.log.Info().Msg("the index snapshot had no sums; read every record to make them")
	}
}

// pinnedStore is a store whose reads keep its memory mapped, since they run beside its steps.
type pinnedStore struct{ *store.Store }

func (s pinnedStore) Read(reader uint32, reads []*kv.Op) {
	pin, open := s.BeginReadAs(reader)
	if !open {
		for _, op := range reads {
			op.Status = kv.TryAgain
		}
		return
	}
	s.ReadBatch(reads)
	s.EndRead(pin)
}
