// Package store keeps a process's data on disk. A Dir is a locked directory that is stamped with
// whose it is. A Store in it is one shard: a log of checksummed records in mapped segments, and an
// index over it. docs/formats.md describes the files.
//
// A record is appended to the open segment (log.go, stage.go), made durable (flush.go) and found through the
// index (read.go). Maintain (maintain.go) does the upkeep in slices: it prepares the next segment,
// snapshots the index, cleans old segments and moves sealed ones out of a PmemDir. Open (open.go)
// replays what the snapshot lacks. space.go says what gives way as room runs out.
//
// ranges.go and sums.go let two stores find what differs. damage.go and holes.go keep a bad frame to its own record.
//
// # Who may call what
//
// One goroutine, the owner, calls the methods of kv.Log and kv.Ranges, WriteOut, Flush, Rekey, Maintain, Hurry,
// RoomForDeletes and Close. It alone changes the log and the index, and so needs no lock for either. Readers take none: between
// BeginRead and EndRead any goroutine may call ReadBatch and ReadKeys, and nothing that it
// can reach is unmapped meanwhile (pins.go). Any goroutine may call the other methods.
//
// flushMu admits one Sync at a time, and keeps Close from unmapping what is being flushed. The upkeep
// that waits for a disk runs as jobs (jobs.go), whose results the owner takes up in its next Maintain.
package store

import (
	"sync"
	"sync/atomic"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/store/cpu"
	"github.com/healkv/heal/internal/store/index"
	"github.com/healkv/heal/pmem"
)

// Store is one shard's table and log.
type Store struct {
	// What readers use, and seldom changes.
	seed     uint64 // tells this store's segments from another's
	hashSeed atomic.Uint64
	hashMask uint64 // all ones, but for tests that need keys to collide
	index    *index.Index
	segments atomic.Pointer[segmentList]
	maxTwin  atomic.Uint64
	fault    atomic.Pointer[error]
	unsound  atomic.Bool
	low      atomic.Bool // some job is starved
	opts     Options
	disk     *disk
	pins     pins

	// What the owner publishes.
	end     cpu.Word
	written cpu.Word // how far the files have the log
	stage   stage
	totals  totals
	active  *segment
	mark    []byte
	recent  recent

	sums      summing
	damage    damage
	holes     holes
	scrubber  scrubber
	cleaner   cleaner
	snapshots snapshots
	spares    spares
	retired   retired
	recycler  recycler
	mover     mover
	space     space
	watch     watch
	jobs      jobs
	expected  int64 // keys that a hurried recovery brings
	hurried   bool
	closed    bool
	stopTimer func()

	_       [64]byte
	flushMu sync.Mutex
	flusher flusher
	flushed atomic.Uint64
	// usualFlush is a moving average of the bytes in a flush.
	usualFlush atomic.Int64
}

var _ kv.Log = (*Store)(nil)

// totals count the current records.
type totals struct{ keys, tombstones, liveBytes atomic.Int64 }

// Stats is the size of a store, and what it has met since it was opened.
type Stats struct {
	Keys       int64 // without tombstones
	Tombstones int64
	LogBytes   int64 // the segment files in use
	LiveBytes  int64 // the current records of Keys, with their headers
	IndexBytes int64 // in memory
	SumBytes   int64 // in memory
	Segments   int

	DamageFound    int64 // current records that were found damaged
	Damaged        int64 // current records that are known to be damaged, placeholders too
	HarmlessDamage int64 // holes in which no record was current

	ScrubbedBytes         int64
	ScrubPasses           int64
	ScrubDone, ScrubTotal int64 // bytes of the current pass
	Scrubbing             bool  // a pass that StartScrub asked for is not over
}

// Stats may be called from any goroutine.
func (s *Store) Stats() Stats {
	list, d, p := s.segments.Load(), &s.damage, &s.scrubber
	return Stats{
		Scrubbing:  p.hurrying(), // first, so that a pass that is over has its counts in the rest
		Keys:       s.totals.keys.Load(),
		Tombstones: s.totals.tombstones.Load(),
		LogBytes:   list.fileBytes,
		LiveBytes:  s.totals.liveBytes.Load(),
		IndexBytes: s.index.Bytes(),
		Segments:   len(list.all),
		SumBytes:   s.sums.bytes.Load(),

		DamageFound: d.found.Load(), Damaged: d.current.Load(), HarmlessDamage: d.harmless.Load(),
		ScrubbedBytes: p.bytes.Load(), ScrubPasses: p.passes.Load(), ScrubDone: p.done.Load(), ScrubTotal: p.total.Load(),
	}
}

// FlushBlocks reports whether a flush waits for a disk, and so is better left to Sync on a goroutine of its own.
func (s *Store) FlushBlocks() bool { return s.disk.medium == pmem.File }

// Err is the first fault that the store met: a *DamageError or *UnsettledDamageError, ErrNoSpace, ErrGone or failed I/O.
// From then on it ignores changes, and must be closed and opened again.
func (s *Store) Err() error {
	if err := s.fault.Load(); err != nil {
		return *err
	}
	return nil
}

func (s *Store) fail(cause error) {
	err := s.disk.classify(cause)
	if !isUnsettled(err) {
		s.unsound.Store(true)
	}
	if s.fault.CompareAndSwap(nil, &err) {
		s.opts.Wake()
	}
}

// sound reports that no fault casts doubt on the log or the index.
func (s *Store) sound() bool { return !s.unsound.Load() }
