package rdma

import (
	"github.com/healkv/heal/cgo"
	"github.com/healkv/heal/internal/transport"
)

// shape sizes a link. Both ends must agree, so it is part of the peer protocol. All are powers of two, so that counters may wrap.
type shape struct {
	slots                                uint32
	windowBytes, unitBytes, segmentBytes uint32 // segmentBytes is the longest
	oneSided, spins                      bool
}

var shapes = [...]shape{
	transport.Messages:        {slots: 128, windowBytes: 256 << 10, unitBytes: 64, segmentBytes: 64 << 10, oneSided: true, spins: true},
	transport.SlottedMessages: {slots: 32, windowBytes: 256 << 10, unitBytes: 8 << 10, segmentBytes: 8 << 10, spins: true},
	transport.Bulk:            {slots: 4, windowBytes: 512 << 10, unitBytes: 128 << 10, segmentBytes: 128 << 10, oneSided: true},
	transport.Control:         {slots: 8, windowBytes: 32 << 10, unitBytes: 4 << 10, segmentBytes: 4 << 10},
}

// spareReceives take the empty SENDs: two that each return half the slots, two for half the window, and the last one, at Close.
const spareReceives = 5

func (s shape) sendDepth() uint32 { return min(2*s.slots, 128) }

// The local region holds the window, and after it a buffer for each receive.
func (s shape) config() cgo.Config {
	config := cgo.Config{SendDepth: int(s.sendDepth()), ReceiveDepth: int(s.slots + spareReceives), LocalBytes: int(s.windowBytes)}
	if s.oneSided {
		config.WritableBytes = config.LocalBytes
	} else {
		config.LocalBytes += config.ReceiveDepth * int(s.segmentBytes)
	}
	return config
}

func (s shape) receive(id uint64) cgo.Work {
	if s.oneSided {
		return cgo.Work{ID: id, Op: cgo.Receive}
	}
	return cgo.Work{ID: id, Op: cgo.Receive, Offset: s.windowBytes + uint32(id)*s.segmentBytes, Length: s.segmentBytes}
}

// span is how much of the window a segment takes.
func (s shape) span(length uint32) uint32 { return (length + s.unitBytes - 1) &^ (s.unitBytes - 1) }

// A position counts the spans of all segments before it.
func (s shape) offset(position uint32) uint32 { return position & (s.windowBytes - 1) }

// longestAt keeps a segment from wrapping.
func (s shape) longestAt(position uint32) uint32 {
	return min(s.segmentBytes, s.windowBytes-s.offset(position))
}
