package store

// A frame is one record of the log. Integers are little-endian.
//
//	0     4             8       16          24
//	+-----+-------------+-------+-----------+-----+-------+------------------+
//	| CRC | incarnation | shape | version   | key | value | zeros, up to 8·n |
//	+-----+-------------+-------+-----------+-----+-------+------------------+
//
//	shape, from bit 0
//	+--------+---------+-------+--------+--------+---------+-----------+-------------+
//	| kind:2 | moved:1 | rmw:1 | twin:2 | node:8 | key:11  | value:21  | replaced:18 |
//	+--------+---------+-------+--------+--------+---------+-----------+-------------+
//
// The CRC-32C covers the rest of the frame and starts from a salt of its place,
// so that the image of a frame anywhere else, in a value say, is not a frame.
//
// twin tells apart keys whose hashes are equal. replaced describes the key's previous
// record. With the two, a replay keeps the index and the totals without reading older records.
// In a mark, version is the position up to which the log was durable when it was appended.
//
// A frame of the mark's kind with a key of 8 bytes names a record by its hash, which is that key, and has its
// real kind in node. As a value or a tombstone it is a placeholder for a damaged record, whose summand is in version.

import (
	"encoding/binary"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/store/cpu"
)

// The largest key and value that fit a frame.
const (
	MaxKeyBytes   = 1<<11 - 1
	MaxValueBytes = 1<<20 + 64<<10
)

const (
	frameHeaderBytes = 24
	alignment        = 8
	maxTwins         = 4
	hashBytes        = 8
)

var (
	le     = binary.LittleEndian
	native = binary.NativeEndian
)

type shape uint64

const (
	kindValue shape = iota
	kindTombstone
	kindRemoval
	kindMark

	kindMask shape = 3
	moved    shape = 1 << 2 // written by the cleaner
	rmw      shape = 1 << 3

	twinShift     = 4
	nodeShift     = 6
	keyShift      = 14
	valueShift    = 25
	replacedShift = 46

	// Any other replaced is the size of a value's frame, in units of alignment.
	// None is 0, so zeros are never a frame.
	replacedNothing   = 1
	replacedTombstone = 2
)

func (h shape) kind() shape {
	if h.byHash() {
		return h >> nodeShift & kindMask
	}
	return h & kindMask
}

func (h shape) byHash() bool    { return h&kindMask == kindMark && h.keyBytes() == hashBytes }
func (h shape) twin() uint64    { return uint64(h >> twinShift & (maxTwins - 1)) }
func (h shape) keyBytes() int   { return int(h >> keyShift & (1<<11 - 1)) }
func (h shape) valueBytes() int { return int(h >> valueShift & (1<<21 - 1)) }
func (h shape) replaced() int   { return int(h >> replacedShift) }

func (h shape) frameBytes() int {
	return (frameHeaderBytes + h.keyBytes() + h.valueBytes() + alignment - 1) &^ (alignment - 1)
}

// frame is the bytes of a frame that passed its check. nil is none.
type frame []byte

func (f frame) shape() shape    { return shape(le.Uint64(f[8:])) }
func (f frame) version() uint64 { return le.Uint64(f[16:]) }

func (f frame) key() []byte {
	end := frameHeaderBytes + f.shape().keyBytes()
	return f[frameHeaderBytes:end:end]
}

func (f frame) value() []byte {
	start := frameHeaderBytes + f.shape().keyBytes()
	end := start + f.shape().valueBytes()
	return f[start:end:end]
}

// summand is f's part in the sums, under this id. It is 0 for none.
func (f frame) summand(id uint64) uint64 {
	if f == nil {
		return 0
	}
	switch h := f.shape(); {
	case h&kindMask == kindValue:
		return kv.Summand(hashOf(id), f.timestamp(), h.valueBytes())
	case h.kind() == kindValue:
		return f.version()
	}
	return 0
}

func (f frame) timestamp() kv.Timestamp {
	return kv.Timestamp{Version: f.version(), Incarnation: le.Uint32(f[4:]), Node: uint8(f.shape() >> nodeShift)}
}

func (f frame) decode(r *kv.Record) {
	h := f.shape()
	r.Key, r.Value = f.key(), f.value()
	r.Timestamp = f.timestamp()
	r.Tombstone, r.RMW = h.kind() == kindTombstone, h&rmw != 0
}

// shapeOf adds what r says to flags, which hold the kind.
func shapeOf(flags shape, r *kv.Record, twin uint64, replaced int) shape {
	if r.RMW {
		flags |= rmw
	}
	return flags | shape(twin)<<twinShift | shape(r.Timestamp.Node)<<nodeShift | shape(len(r.Key))<<keyShift |
		shape(len(r.Value))<<valueShift | shape(replaced)<<replacedShift
}

// encodeHeader leaves out the checksum.
func (f frame) encodeHeader(h shape, r *kv.Record) {
	le.PutUint32(f[4:], r.Timestamp.Incarnation)
	le.PutUint64(f[8:], uint64(h))
	le.PutUint64(f[16:], r.Timestamp.Version)
}

// encode fills f, which has the right size.
func (f frame) encode(h shape, r *kv.Record, salt uint32) {
	le.PutUint64(f[len(f)-alignment:], 0) // the padding
	f.encodeHeader(h, r)
	copy(f[frameHeaderBytes:], r.Key)
	copy(f[frameHeaderBytes+len(r.Key):], r.Value)
	le.PutUint32(f, cpu.CRC32C(salt, f[4:]))
}

// parseFrame returns the frame at the start of data, or nil.
func parseFrame(data []byte, salt uint32) frame {
	if len(data) < frameHeaderBytes {
		return nil
	}
	h := frame(data).shape()
	size := h.frameBytes()
	if h.replaced() == 0 || size > len(data) || le.Uint32(data) != cpu.CRC32C(salt, data[4:size]) {
		return nil
	}
	return data[:size]
}

// count adds the effect of a frame. Overwriting a value with one of its size touches nothing.
func (t *totals) count(h shape) {
	var keys, tombstones, bytes int64
	switch h.kind() {
	case kindValue:
		keys, bytes = 1, int64(h.frameBytes())
	case kindTombstone:
		tombstones = 1
	}
	switch old := h.replaced(); old {
	case replacedNothing:
	case replacedTombstone:
		tombstones--
	default:
		keys, bytes = keys-1, bytes-int64(old)*alignment
	}
	if keys != 0 {
		t.keys.Add(keys)
	}
	if tombstones != 0 {
		t.tombstones.Add(tombstones)
	}
	if bytes != 0 {
		t.liveBytes.Add(bytes)
	}
}
