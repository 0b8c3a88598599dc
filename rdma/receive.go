package rdma

import (
	"bytes"
	"errors"
	"io"
	"slices"

	"github.com/healkv/heal/cgo"
	"github.com/healkv/heal/internal/transport"
)

var errOverrun = errors.New("rdma: the peer broke the rules of flow control")

// receiver is a link's incoming half.
type receiver struct {
	// reader is on the Go heap, so frames outlive the queue pair. Only Receive uses it, without mu.
	reader transport.FrameReader

	arrived []segment
	// tail is the position of the next segment, and held the span of those in arrived.
	tail, held uint32
	// owed is the credits for those that have been read, and owedBytes their span.
	owed, owedBytes uint32
	// salvaged means that arrived has all that will ever come.
	salvaged bool
}

type segment struct {
	receiveID uint64
	data      []byte
	span      uint32
}

func (l *link) Receive(frames [][]byte) (int, error) { return l.next(frames, true) }

func (l *link) Poll(frames [][]byte) (int, error) { return l.next(frames, false) }

func (l *link) next(frames [][]byte, wait bool) (int, error) {
	for {
		n, err := l.reader.Next(frames)
		if n > 0 {
			return n, nil
		}
		if len(frames) == 0 {
			err = io.ErrShortBuffer
		}
		if err != nil {
			l.end(err)
			return 0, err
		}
		if filled, err := l.fill(wait); !filled {
			return 0, err
		}
	}
}

// fill moves the segments that have arrived into the reader, and frees their room.
func (l *link) fill(wait bool) (ok bool, err error) {
	if wait {
		l.yield()
	}
	space := l.reader.Space()
	l.mu.Lock()
	defer l.mu.Unlock()
	if !wait && len(l.arrived) == 0 && l.failure == nil && !l.polling {
		l.collect(cgo.Look)
	}
	for eager := l.spins; l.closed || len(l.arrived) == 0; {
		switch {
		case l.closed:
			return false, transport.ErrClosed
		case l.salvaged:
			return false, l.failure
		case !wait:
			return false, nil
		}
		// A send's completion usually comes just before the answer, and so does not end the spinning.
		done := l.requestsDone
		l.await(eager)
		eager = eager && l.requestsDone != done
	}
	filled, used := 0, 0
	for ; used < len(l.arrived); used++ {
		s := &l.arrived[used]
		n := copy(space[filled:], s.data)
		filled += n
		s.data = s.data[n:]
		if len(s.data) > 0 {
			break
		}
		l.work = append(l.work, l.receive(s.receiveID))
		l.owed, l.owedBytes, l.held = l.owed+1, l.owedBytes+s.span, l.held-s.span
	}
	l.arrived = slices.Delete(l.arrived, 0, used)
	l.reader.Wrote(filled)
	l.counters.BytesReceived.Add(uint64(filled))
	l.flush()
	return true, nil
}

func (l *link) accept(c cgo.Completion) error {
	span := l.span(c.Length)
	if c.Immediate > l.slots-l.credits || c.Length > l.longestAt(l.tail) || l.held+l.owedBytes+span > l.windowBytes ||
		c.Length > 0 && uint32(len(l.arrived))+l.owed == l.slots {
		return errOverrun
	}
	l.credits += c.Immediate
	if c.Length == 0 {
		l.work = append(l.work, l.receive(c.ID))
		return nil
	}
	var data []byte
	if l.oneSided {
		data = l.ring[l.offset(l.tail):]
	} else {
		data = l.local[l.receive(c.ID).Offset:]
	}
	l.tail, l.held = l.tail+span, l.held+span
	l.arrived = append(l.arrived, segment{c.ID, data[:c.Length], span})
	return nil
}

// salvage moves what arrived before the end out of registered memory, so that Receive still delivers it.
func (l *link) salvage() {
	if !l.broken {
		l.complete(l.pair.Poll())
	}
	for i := range l.arrived {
		l.arrived[i].data = bytes.Clone(l.arrived[i].data)
	}
	l.local, l.ring, l.salvaged = nil, nil, true
}
