package index

import (
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/healkv/heal/internal/store/cpu"
)

const (
	tableSlots = 512
	tableFull  = tableSlots * 3 / 4
	tableBytes = int(unsafe.Sizeof(table{}))
	// The first tables come from the Go heap, so that a small index costs no system call.
	heapTables = 32
	chunkBytes = 4 << 20
	// An index of more chunks than this gains from huge pages even while it is being filled.
	smallChunks = 4
)

// slot keeps its id for the life of its table, so a reader never pairs one id with another's ref.
type slot struct{ id, ref cpu.Word }

// table holds, by linear probing, the ids that share their top depth bits.
type table struct {
	slots [tableSlots]slot
	depth uint
	used  int
	// live counts the live refs, so that a scan passes a table of deleted keys without reading it.
	live cpu.Word
	_    [40]byte
}

// The low bits of a ref say whether it stands for a key whose deletion is final.
const (
	StateMask = 3
	Deleted   = 2
)

// liveness is 0 for a ref that is absent or Deleted, and else 1.
func liveness(ref uint64) uint64 { return min(ref, ref&StateMask^Deleted, 1) }

func (t *table) insert(s *slot, id, ref uint64) {
	t.used++
	t.live.Store(t.live.Load() + liveness(ref))
	s.fill(id, ref)
}

func (t *table) replace(s *slot, ref uint64) {
	// An overwrite must not touch the count, which is on another cache line.
	if change := liveness(ref) - liveness(s.ref.Load()); change != 0 {
		t.live.Store(t.live.Load() + change)
	}
	s.ref.Store(ref)
}

func home(id uint64) uint64 { return id >> 3 % tableSlots }

// slot avoids the compiler's check for nil, which would load the table's first cache line.
func (t *table) slot(at uint64) *slot {
	return (*slot)(unsafe.Add(unsafe.Pointer(t), uintptr(at%tableSlots)*unsafe.Sizeof(slot{})))
}

// probe finds id's slot, or else the empty one where it belongs. It returns nil
// only to a reader whose table is being reused.
func (t *table) probe(id uint64) (s *slot, found bool) {
	at := home(id)
	for range tableSlots {
		s = t.slot(at)
		switch s.id.Load() {
		case id:
			return s, true
		case 0:
			return s, false
		}
		at++
	}
	return nil, false
}

// arena hands out tables. Their memory stays mapped until close, because
// readers may still be looking at one that was given back.
type arena struct {
	free   []*table
	chunks [][]byte
	rest   []byte
	bytes  atomic.Int64
	huge   bool
}

// UseHugePages asks for them from now on, and in time for what there is. They speed up
// every lookup, but getting one can take milliseconds.
func (x *Index) UseHugePages() {
	if a := &x.arena; !a.huge {
		a.huge = true
		for _, chunk := range a.chunks {
			a.advise(chunk)
		}
	}
}

func (a *arena) advise(chunk []byte) {
	if a.huge || len(a.chunks) >= smallChunks {
		_ = unix.Madvise(chunk, unix.MADV_HUGEPAGE) // only affects speed
	}
}

func (a *arena) take(depth uint) *table {
	var t *table
	if n := len(a.free); n > 0 {
		t, a.free = a.free[n-1], a.free[:n-1]
		t.clear()
	} else {
		t = a.fresh()
	}
	t.depth, t.used = depth, 0
	t.live.Store(0)
	return t
}

func (a *arena) fresh() *table {
	// The race detector does not see atomics off the heap, and would report what they order.
	if a.bytes.Add(int64(tableBytes)) <= int64(heapTables*tableBytes) || cpu.Race {
		return new(table)
	}
	if len(a.rest) < tableBytes {
		chunk, err := unix.Mmap(-1, 0, chunkBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
		if err != nil {
			return new(table)
		}
		a.advise(chunk)
		a.chunks, a.rest = append(a.chunks, chunk), chunk
	}
	t := (*table)(unsafe.Pointer(&a.rest[0]))
	a.rest = a.rest[tableBytes:]
	return t
}

func (a *arena) close() {
	for _, chunk := range a.chunks {
		_ = unix.Munmap(chunk) // fails only for a range that is not mapped
	}
	a.chunks, a.free, a.rest = nil, nil, nil
}

// clear writes to a table that is not published. A late reader may see that, and then discards what it read.
func (t *table) clear() {
	if cpu.StoresInOrder {
		clear(t.slots[:])
		return
	}
	for i := range t.slots {
		t.slots[i].fill(0, 0)
	}
}

// fill stores the id last, since a reader that finds it goes on to the ref.
func (s *slot) fill(id, ref uint64) {
	s.ref.Store(ref)
	s.id.Store(id)
}
