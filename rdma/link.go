package rdma

// A link is a stream of frames cut into segments. Each is one SEND, or one WRITE into the other end's
// ring, and uses up a posted receive there. It also takes whole units of the window: the sender's
// buffer, and the ring or the receives' buffers. Both ends work out where from the lengths alone.
//
// An end may have `slots` segments, and a window's worth, that the other end has not credited back, so a
// receive is always waiting. Credits count segments. They ride in each work request's immediate, or in an
// empty SEND once half of either is owed.
//
// Send posts from the caller's goroutine, and Receive polls from its caller's. A
// third goroutine exists only while frames wait for credit.

import (
	"errors"
	"fmt"
	"net"
	"runtime"
	"time"

	"github.com/healkv/heal/cgo"
	"github.com/healkv/heal/internal/transport"
)

const (
	spinTime = 50 * time.Microsecond
	// Close gives what is still on its way this long to arrive.
	linger = time.Second
)

type link struct {
	*connection
	shape
	sender
	receiver
	local, ring []byte
	// work is what the next post carries: receives to post again, then sends.
	work []cgo.Work

	closed bool
	// broken means that completions can no longer be trusted to follow on.
	broken bool
}

// Link makes conn a link. The other end must ask for the same class.
func (t *Transport) Link(conn net.Conn, class transport.Class) (transport.Link, error) {
	if int(class) >= len(shapes) {
		return nil, errors.Join(fmt.Errorf("rdma: no class of link %d", class), conn.Close())
	}
	s := shapes[class]
	config := s.config()
	work := make([]cgo.Work, 0, config.ReceiveDepth+config.SendDepth)
	for id := range config.ReceiveDepth {
		work = append(work, s.receive(uint64(id)))
	}
	c, err := t.connect(conn, role(class), config, work)
	if err != nil {
		return nil, err
	}
	local, writable, _ := c.pair.Regions()
	l := &link{connection: c, shape: s, local: local.Bytes, ring: writable.Bytes, work: work[:0]}
	l.credits, l.queueBytes, l.arrived = s.slots, class.QueueBytes(), make([]segment, 0, s.slots)
	l.ends = make([]uint32, s.slots)
	c.start(func() { _ = l.Close() }, l.salvage)
	return l, nil
}

// await, under mu, returns once something may have changed. It polls unless another goroutine does.
func (l *link) await(eager bool) {
	if l.polling || l.failure != nil {
		l.changed.Wait()
		return
	}
	var spin time.Duration
	if eager {
		select {
		case l.owner.spinners <- struct{}{}:
			defer func() { <-l.owner.spinners }()
			spin = spinTime
		default:
		}
	}
	if spin == 0 {
		l.counters.Sleeps.Add(1)
	}
	l.collect(spin)
}

// collect needs failure nil and polling false.
func (l *link) collect(spin time.Duration) {
	l.counters.CgoCalls.Add(1)
	l.complete(l.poll(spin))
	l.flush()
}

// yield lets the goroutine that was handed the last frames run before this one spins.
func (l *link) yield() {
	if l.spins && cap(l.owner.spinners) > 0 {
		runtime.Gosched()
	}
}

func (l *link) complete(done []cgo.Completion, err error) {
	for _, c := range done {
		if !c.Received {
			l.requestsDone, l.segmentsDone = uint32(c.ID>>32), uint32(c.ID)
		} else if violation := l.accept(c); violation != nil {
			l.fail(violation)
			err = violation
			break
		}
	}
	l.broken = l.broken || err != nil
}

// Close returns at once. What was sent before it still arrives, unless the other end is too slow.
func (l *link) Close() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return nil
	}
	l.closed = true
	if l.failure == nil {
		l.pair.Interrupt()
		l.changed.Broadcast()
		go l.finish()
	}
	return nil
}

func (l *link) finish() {
	timer := time.AfterFunc(linger, func() { l.end(transport.ErrClosed) })
	defer timer.Stop()
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.failure == nil && (l.queue.Len() > 0 || l.requests-l.requestsDone == l.sendDepth()) {
		l.await(false)
	}
	if l.failure == nil && l.segmentsDone != l.segments {
		// Its completion vouches for the unsignalled requests before it.
		l.request(0, true)
		l.ringDoorbell()
	}
	for l.failure == nil && l.segmentsDone != l.segments {
		l.await(false)
	}
	l.fail(transport.ErrClosed)
	l.queue = transport.SendQueue{}
}
