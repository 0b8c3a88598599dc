package store

// A segment is a header, frames, and zeros, or if it is recycled a few zeros and then anything. Integers are little-endian.
//
//	0          8        12    16     24       32      40                  48      64
//	+----------+--------+-----+------+--------+-------+-------------------+-------+--------+-- ...
//	| HEAL-LOG | format | CRC | seed | number | state | RECYCLED or zeros | zeros | frames
//	+----------+--------+-----+------+--------+-------+-------------------+-------+--------+-- ...
//
//	state, from bit 0: one atomic store
//	+------------+----------+----------+
//	| flushed:31 | sealed:1 | check:32 |
//	+------------+----------+----------+
//
// The CRC-32C covers bytes 0 to 12 and 16 to 32, in this and every later format.
// Frames are durable up to the offset flushed. In a sealed segment they end there,
// and the next segment exists. Positions count the bytes of frames only.

import (
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/kv/invariant"
	"github.com/healkv/heal/internal/store/cpu"
)

const (
	format       = 2
	segmentMagic = "HEAL-LOG"
	headerBytes  = 64
	numberOffset = 24
	stateOffset  = 32
	sealedBit    = 1 << 31
)

type segment struct {
	*mapping
	number uint64
	base   kv.Position // where its first frame starts
	// used is the offset at which frames end. It is the owner's until next is set, and then fixed.
	used   int
	next   atomic.Pointer[segment]
	sealed atomic.Bool // durably, and the flusher is done with it
	// cutOff is how much of the mapping the file no longer has, where a wrong length must not lead a reader.
	cutOff atomic.Int64
	// window is nil unless the segment is open, on `file`.
	window atomic.Pointer[window]

	installing sync.Once
	installErr error
}

func (g *segment) position(offset int) kv.Position {
	return g.base + kv.Position(offset-headerBytes)
}

func (g *segment) offset(p kv.Position) int { return int(p-g.base) + headerBytes }

func salt(number uint64, offset int) uint32 {
	return uint32((number<<offsetBits | uint64(offset)) * 0x9e3779b97f4a7c15 >> 32)
}

// frameAt returns the frame at an offset, or nil.
func (g *segment) frameAt(offset int) frame {
	end := len(g.data) - int(g.cutOff.Load())
	if offset < headerBytes || offset >= end {
		return nil
	}
	data := g.staged(offset)
	if data == nil {
		data = g.data[offset:end]
	}
	return parseFrame(data, salt(g.number, offset))
}

const rottedFrame = "a record that was durable fails its checksum"

func (g *segment) badFrame(offset int) error { return g.damage(offset, rottedFrame) }

func headerChecksum(header []byte) uint32 {
	return cpu.CRC32C(cpu.CRC32C(0, header[:12]), header[16:32])
}

func (g *segment) writeHeader(seed uint64) {
	copy(g.data, segmentMagic)
	le.PutUint32(g.data[8:], format)
	le.PutUint64(g.data[16:], seed)
	le.PutUint64(g.data[numberOffset:], g.number)
	le.PutUint32(g.data[12:], headerChecksum(g.data))
	if g.recycled {
		copy(g.data[recycledOffset:], recycledMagic)
	}
	g.setState(headerBytes)
}

// stateWord multiplies by an odd number, so that no two states share a check, and zeros are none.
func stateWord(state uint32) uint64 { return uint64(state) | uint64(^state*0x9e3779b1)<<32 }

func parseState(word uint64) (flushed int, sealed, ok bool) {
	flushed, sealed = int(word&(sealedBit-1)), word&sealedBit != 0
	return flushed, sealed, word == stateWord(uint32(word)) && flushed >= headerBytes && flushed%alignment == 0
}

func (g *segment) state() *uint64 { return (*uint64)(unsafe.Pointer(&g.data[stateOffset])) }

func (g *segment) setState(state int) {
	var word [8]byte
	le.PutUint64(word[:], stateWord(uint32(state)))
	atomic.StoreUint64(g.state(), native.Uint64(word[:]))
}

// readHeader checks the header and returns what it says.
func (g *segment) readHeader() (seed uint64, flushed int, sealed bool, err error) {
	d := g.data
	switch {
	case len(d) < headerBytes:
		return 0, 0, false, g.damage(len(d), "the file ends within its header")
	case string(d[:8]) != segmentMagic || le.Uint32(d[12:]) != headerChecksum(d):
		return 0, 0, false, g.damage(0, "the header fails its checksum")
	case le.Uint32(d[8:]) > format:
		return 0, 0, false, newerFormat(g.path(), le.Uint32(d[8:]))
	case le.Uint64(d[numberOffset:]) != g.number:
		return 0, 0, false, g.damage(numberOffset, "the header is that of another segment")
	}
	flushed, sealed, ok := parseState(le.Uint64(d[stateOffset:]))
	switch {
	case !ok:
		return 0, 0, false, g.damage(stateOffset, "the header's flushed length fails its check")
	case flushed > len(d):
		return 0, 0, false, g.damage(len(d), "the file ends before its flushed length")
	case len(d) > MaxSegmentBytes:
		return 0, 0, false, g.damage(MaxSegmentBytes, "the file is longer than any segment")
	}
	return le.Uint64(d[16:]), flushed, sealed, nil
}

// segmentList is the log's segments, numbered consecutively. A published list never changes.
type segmentList struct {
	first     uint64
	all       []*segment
	fileBytes int64
}

func (s *Store) publish(all []*segment) {
	list := &segmentList{first: all[0].number, all: all}
	if last := all[len(all)-1]; list.numbered(last.number) != last {
		invariant.Failf("the log has %d segments, numbered %d to %d", len(all), list.first, last.number)
	}
	for _, g := range all {
		list.fileBytes += int64(g.size)
	}
	s.segments.Store(list)
}

func (l *segmentList) numbered(n uint64) *segment {
	if i := n - l.first; i < uint64(len(l.all)) {
		return l.all[i]
	}
	return nil
}

// ref is what the index holds for a key. 0 is none.
//
//	from bit 0
//	+-----------+-------------+-------------+------------+
//	| invalid:1 | tombstone:1 | offset/8:24 | segment:38 |
//	+-----------+-------------+-------------+------------+
type ref uint64

const (
	refInvalid   ref = 1
	refTombstone ref = 2
	offsetBits       = 27
)

// refTo is the valid ref that a frame leaves in the index.
func refTo(g *segment, offset int, h shape) ref {
	r := ref(g.number<<(offsetBits-1) | uint64(offset)>>1)
	switch h.kind() {
	case kindValue:
		return r
	case kindTombstone:
		return r | refTombstone
	}
	return 0
}

func (r ref) segment() uint64 { return uint64(r) >> (offsetBits - 1) }
func (r ref) offset() int     { return int(r&^3) << 1 & (MaxSegmentBytes - 1) }

// present reports that the key has a value which may be read.
func (r ref) present() bool { return r != 0 && r&(refInvalid|refTombstone) == 0 }
