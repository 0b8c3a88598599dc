package store

import (
	"crypto/rand"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/store/vfs"
	"github.com/healkv/heal/pmem"
)

// Bounds on Options.SegmentBytes.
const (
	MinSegmentBytes     = 1 << 10
	DefaultSegmentBytes = 32 << 20
	MaxSegmentBytes     = 1 << offsetBits
)

// FS is the file system under a store. Package memfs has one for simulation.
type FS = vfs.FS

// Options say where and how a store is kept. Only Dir is required, and its parent must exist.
type Options struct {
	Dir string
	// PmemDir, if set, holds the open segments, on Medium. Sealed ones move to Dir.
	PmemDir string
	// Medium is Auto if empty. With an FS of the caller's, Auto means File.
	Medium    pmem.Medium
	Emulation pmem.Emulation
	// SegmentBytes is the size that segments reach as the store grows. A larger record gets a segment to fit.
	SegmentBytes int
	// Reserve, if set, holds room back on the disk of Dir, and PmemReserve on that of PmemDir.
	// All stores on one disk share one.
	Reserve, PmemReserve *Reserve
	// Mappings, if set, keeps all stores of the process within its limit of memory mappings.
	Mappings *Mappings
	// FS is the real one if nil. With any other the store reads no clock and does not scrub by itself.
	FS FS
	// Background runs a job that may block, at once or later, on any goroutine. If nil, each gets its own.
	Background func(job func())
	// Wake tells the owner that Maintain has work, or that Err, Low or Damaged changed.
	// It is called from any goroutine, the owner's too, and must not block or call the store.
	Wake func()
	// OnDamage, if set, is told once of each record that is found to have rotted, and of each hole
	// that held no current one. The owner calls it. It must not call the store.
	OnDamage func(damage *DamageError, harmless bool)
	// Seed marks the segments of a new store as its own. If 0, it is random on the real file system.
	Seed uint64
	// HashSeed seeds the index's hash, and is the same throughout a cluster. A store that has
	// another is indexed anew from its log. 0 leaves a store the one that it has.
	HashSeed uint64
}

func (o *Options) complete() error {
	if o.Dir == "" {
		return errors.New("a store needs a directory")
	}
	o.Dir = filepath.Clean(o.Dir)
	if o.PmemDir != "" {
		o.PmemDir = filepath.Clean(o.PmemDir)
		if o.PmemDir == o.Dir {
			return fmt.Errorf("dir and pmem_dir are both %s: leave pmem_dir out to keep everything there", o.Dir)
		}
	}
	if o.SegmentBytes == 0 {
		o.SegmentBytes = DefaultSegmentBytes
	}
	if o.SegmentBytes < MinSegmentBytes || o.SegmentBytes > MaxSegmentBytes {
		return fmt.Errorf("a segment of %d bytes: use %d to %d", o.SegmentBytes, MinSegmentBytes, MaxSegmentBytes)
	}
	o.SegmentBytes &^= alignment - 1
	if o.Background == nil {
		o.Background = func(job func()) { go job() }
	}
	if o.Wake == nil {
		o.Wake = func() {}
	}
	if o.OnDamage == nil {
		o.OnDamage = func(*DamageError, bool) {}
	}
	if o.Seed == 0 && o.FS == nil {
		var seed [8]byte
		rand.Read(seed[:])
		o.Seed = le.Uint64(seed[:])
	}
	return nil
}

// Report says what Open found.
type Report struct {
	Medium   pmem.Medium
	Created  bool         // there was no store
	End      kv.Position  // of the log
	Replayed int          // records read from after the snapshot
	Recycled bool         // the log ended in a recycled segment
	Torn     *Extent      // the tail that was dropped, if any
	Rebuilt  *DamageError // the damage for which the index or the sums were rebuilt, if any
	// Recounted is set if the snapshot had no sums to go by, so that every record was read.
	Recounted bool
	// Reindexed is set if the store has taken on Options.HashSeed. OwnOrder is why it could not.
	Reindexed bool
	OwnOrder  error
	// Corrected are the wrong bytes that were put right, in the manifest, headers and marks.
	Corrected []*DamageError
}

// Extent is a range of a file.
type Extent struct {
	File   string
	Offset int64
	Bytes  int64
}

func (e Extent) String() string {
	return fmt.Sprintf("%d bytes at offset %d of %s", e.Bytes, e.Offset, e.File)
}
