package rdma

import (
	"github.com/healkv/heal/cgo"
	"github.com/healkv/heal/internal/transport"
)

// sender is a link's outgoing half. Its counters wrap.
type sender struct {
	queue      transport.SendQueue
	queueBytes int
	draining   bool

	credits uint32
	// staged bytes lie at head, and have no request yet.
	head, staged uint32
	// ends has the position at which each of the last segments ends, and freed is that of the last whose room is free again.
	ends                 []uint32
	freed, segmentsFreed uint32
	// signalledAt is head at the last signalled request.
	signalledAt uint32
	// Segments carry data; requests include the empty SENDs too.
	segments, segmentsDone uint32
	requests, requestsDone uint32
	requestsPosted         uint32
}

func (l *link) Send(frames ...[]byte) error {
	total, err := transport.StreamBytes(frames)
	l.mu.Lock()
	defer l.mu.Unlock()
	if err != nil {
		l.fail(err)
	}
	if l.closed {
		return transport.ErrClosed
	}
	if l.failure != nil {
		return l.failure
	}
	if queued := l.queue.Len(); queued > 0 {
		if queued+total > l.queueBytes {
			return transport.ErrFull
		}
		l.queue.Push(frames, 0)
		return nil
	}
	if staged := l.stageFrames(frames); staged < total {
		l.queue.Push(frames, staged)
		if !l.draining {
			l.draining = true
			go l.drain()
		}
	}
	l.flush()
	return l.failure
}

// drain keeps the queue moving even if nobody calls Receive.
func (l *link) drain() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.failure == nil && l.queue.Len() > 0 {
		l.await(false)
	}
	l.queue, l.draining = transport.SendQueue{}, false
}

func (l *link) stageFrames(frames [][]byte) (staged int) {
	for _, frame := range frames {
		header := transport.FrameHeader(frame)
		n := l.stage(header[:])
		if n == len(header) {
			n += l.stage(frame)
		}
		staged += n
		if n < len(header)+len(frame) {
			break
		}
	}
	return staged
}

// room is how long the next segment may be.
func (l *link) room() uint32 {
	if l.requests-l.requestsDone == l.sendDepth() {
		return 0
	}
	// A segment's room is free once the device has read it, and the other end too.
	held := max(l.slots-l.credits, l.segments-l.segmentsDone)
	if free := l.segments - held; free != l.segmentsFreed {
		l.segmentsFreed, l.freed = free, l.ends[(free-1)&(l.slots-1)]
	}
	if held == l.slots {
		return 0
	}
	return min(l.longestAt(l.head), l.windowBytes-(l.head-l.freed))
}

// stage copies as much of data into the window as there is room for.
func (l *link) stage(data []byte) (staged int) {
	for room := l.room(); staged < len(data) && room > 0; room = l.room() {
		n := copy(l.local[l.offset(l.head):][l.staged:room], data[staged:])
		staged += n
		l.staged += uint32(n)
		if l.staged == room {
			l.seal()
		}
	}
	return staged
}

func (l *link) seal() {
	l.request(l.staged, false)
	l.counters.BytesSent.Add(uint64(l.staged))
	l.staged = 0
}

// request adds a send of what is staged, or an empty one, with all the credits that are owed.
func (l *link) request(length uint32, signalled bool) {
	work := cgo.Work{Op: cgo.Send, Length: length, Immediate: l.owed}
	if length > 0 {
		work.Offset = l.offset(l.head)
		if l.oneSided {
			work.Op, work.RemoteKey, work.RemoteAddress = cgo.WriteNotify, l.remote.Writable.Key, l.remote.Writable.Address+uint64(work.Offset)
		}
		l.head += l.span(length)
		l.counters.WindowBytes.Add(uint64(l.span(length)))
		l.ends[l.segments&(l.slots-1)] = l.head
		l.segments++
		l.credits--
	}
	l.requests++
	l.owed, l.owedBytes = 0, 0
	// Two completions in each round of the slots, or of the window, are enough to keep some free.
	work.ID = uint64(l.requests)<<32 | uint64(l.segments)
	work.Signalled = signalled || l.requests%(l.slots/2) == 0 || l.head-l.signalledAt >= l.windowBytes/2
	if work.Signalled {
		l.signalledAt = l.head
	}
	l.work = append(l.work, work)
}

// flush posts whatever can go now.
func (l *link) flush() {
	if l.failure != nil {
		return
	}
	for l.queue.Len() > 0 {
		n := l.stage(l.queue.Front())
		if n == 0 {
			break
		}
		l.queue.Drop(n)
	}
	if l.staged > 0 {
		l.seal()
	}
	if (l.owed >= l.slots/2 || l.owedBytes >= l.windowBytes/2) && l.requests-l.requestsDone < l.sendDepth() {
		l.request(0, false)
	}
	l.ringDoorbell()
}

// ringDoorbell lets receives wait for a send: until one tells of them, the other end does not count on them.
func (l *link) ringDoorbell() {
	if l.requests == l.requestsPosted {
		return
	}
	l.counters.Sends.Add(uint64(l.requests - l.requestsPosted))
	l.counters.Doorbells.Add(1)
	l.counters.CgoCalls.Add(1)
	l.post(l.work)
	l.work, l.requestsPosted = l.work[:0], l.requests
}
