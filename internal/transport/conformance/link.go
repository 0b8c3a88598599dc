package conformance

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"runtime"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/healkv/heal/internal/transport"
)

func exchange(tb testing.TB, s stream, a, b transport.Link, count int) {
	tb.Helper()
	both(tb,
		func() error { return s.send(a, 0, count) }, func() error { return s.receive(b, 0, count) },
		func() error { return s.send(b, 0, count) }, func() error { return s.receive(a, 0, count) })
}

func wholeAndInOrderBothWays(t *testing.T, f *fixture, class transport.Class) {
	a, b := f.links(class)
	exchange(t, mixed, a, b, 1000)

	many := make([][]byte, 3000)
	for i := range many {
		many[i] = ofSize(5).frame(i)
	}
	require.NoError(t, a.Send(many...))
	require.NoError(t, ofSize(5).receive(b, 0, len(many)))
	eventually(t, func() error {
		sent, received := f.a.Stats(), f.b.Stats()
		if sent.Sends == 0 || sent.BytesSent < transport.MaxFrameBytes || sent.BytesSent != received.BytesReceived {
			return fmt.Errorf("the sender counts %+v and the receiver %+v", sent, received)
		}
		return nil
	})
}

func pingPong(t *testing.T, f *fixture, class transport.Class) {
	a, b := f.links(class)
	s := ofSize(40)
	for i := range 200 {
		require.NoError(t, s.send(a, i, i+1))
		require.NoError(t, s.receive(b, i, i+1))
		require.NoError(t, s.send(b, i, i+1))
		require.NoError(t, s.receive(a, i, i+1))
	}
}

// fill sends pairs of frames to an end that is not receiving, and returns how many frames were taken.
func fill(t *testing.T, link transport.Link, s stream, class transport.Class) (count int) {
	t.Helper()
	// The kernel's socket buffers come on top of the queue.
	for ; count*s(0) < class.QueueBytes()+64<<20; count += 2 {
		err := link.Send(s.frame(count), s.frame(count+1))
		if errors.Is(err, transport.ErrFull) {
			return count
		}
		require.NoError(t, err)
	}
	t.Fatalf("the link took %d bytes and is still not full", count*s(0))
	return count
}

func fullQueueTakesAllOrNone(t *testing.T, f *fixture, class transport.Class) {
	a, b := f.links(class)
	s := ofSize(300_000)
	count := fill(t, a, s, class)
	assert.GreaterOrEqual(t, (count+3)*s(0), class.QueueBytes(), "full after %d bytes, far below the bound", count*s(0))
	// The other direction is not held up.
	require.NoError(t, s.send(b, 0, 3))
	require.NoError(t, s.receive(a, 0, 3))
	require.NoError(t, s.receive(b, 0, count))
	require.NoError(t, ofSize(9).send(a, 0, 1))
	require.NoError(t, ofSize(9).receive(b, 0, 1))
}

func stalledBulkLeavesMessagesFree(t *testing.T, f *fixture) {
	bulk, _ := f.links(transport.Bulk)
	fill(t, bulk, ofSize(1<<20), transport.Bulk)
	pingPong(t, f, transport.Messages)
}

// polled receives by Poll, if the link has it, but for every few calls.
type polled struct {
	transport.Link
	calls int
}

func (p *polled) Receive(frames [][]byte) (n int, err error) {
	p.calls++
	if link, ok := p.Link.(transport.PollableLink); ok && p.calls%7 > 1 {
		for ; n == 0 && err == nil; runtime.Gosched() {
			n, err = link.Poll(frames)
		}
		return n, err
	}
	return p.Link.Receive(frames)
}

func pollAndReceiveTakeTurns(t *testing.T, f *fixture) {
	a, b := f.links(transport.Messages)
	near, far := &polled{Link: a}, &polled{Link: b}
	exchange(t, mixed, near, far, 500)
	disturb(t, near, far, 50, func() { _ = a.Close() })
}

func sentBeforeCloseArrives(t *testing.T, f *fixture, class transport.Class) {
	a, b := f.links(class)
	s := ofSize(100)
	require.NoError(t, s.send(a, 0, 3))
	require.NoError(t, errors.Join(a.Close(), a.Close()))
	assert.ErrorIs(t, a.Send(nil), transport.ErrClosed, "Send after Close")
	_, err := a.Receive(make([][]byte, 1))
	assert.ErrorIs(t, err, transport.ErrClosed, "Receive after Close")
	require.NoError(t, s.receive(b, 0, 3))
	if _, err := b.Receive(make([][]byte, 1)); err == nil || errors.Is(err, transport.ErrClosed) {
		t.Errorf("Receive after the other end's Close: %v", err)
	}
	require.NoError(t, sendFails(b))
}

func framesOutliveClose(t *testing.T, f *fixture, class transport.Class) {
	a, b := f.links(class)
	s, frames := ofSize(3000), make([][]byte, 1)
	require.NoError(t, s.send(a, 0, 1))
	_, err := b.Receive(frames)
	require.NoError(t, errors.Join(err, b.Close(), s.untilItEnds(a, 0)))
	// A new link is likely to be given the memory of the old.
	c, d := f.links(class)
	exchange(t, ofSize(2999), c, d, 20)
	assert.True(t, slices.Equal(frames[0], s.frame(0)), "a frame changed before the next Receive")
}

// disturb runs traffic both ways, calls fault once some has passed, and waits until both ends have failed.
func disturb(t *testing.T, a, b transport.Link, after int, fault func()) {
	t.Helper()
	s := ofSize(1500)
	send := func(link transport.Link) func() error {
		return func() error {
			if s.send(link, 0, after+300) != nil {
				return sendFails(link)
			}
			return nil
		}
	}
	both(t, send(a), send(b), func() error { return s.untilItEnds(a, 0) }, func() error {
		err := s.receive(b, 0, after)
		fault()
		return errors.Join(err, s.untilItEnds(b, after))
	})
	require.NoError(t, errors.Join(sendFails(a), sendFails(b)))
}

func closeRacesWithEverything(t *testing.T, f *fixture, class transport.Class) {
	for round := range 6 {
		a, b := f.links(class)
		disturb(t, a, b, round*20, func() {
			go func() { _ = []transport.Link{a, b}[round%2].Close() }()
		})
	}
}

func endsWithItsTCPConnection(t *testing.T, f *fixture, class transport.Class) {
	connA, connB := f.conns()
	a, b := f.linksOver(connA, connB, class)
	disturb(t, a, b, 50, func() { _ = connA.(*net.TCPConn).CloseWrite() })
}

func brokenLinkEndsOnBothSides(t *testing.T, f *fixture, class transport.Class) {
	a, b := f.links(class)
	disturb(t, a, b, 50, func() { f.Break(t, a) })

	// An idle link must notice too, and a new one must work.
	a, b = f.links(class)
	exchange(t, mixed, a, b, 40)
	f.Break(t, a)
	both(t, func() error { return ofSize(0).untilItEnds(a, 0) }, func() error { return ofSize(0).untilItEnds(b, 0) })
}

func oversizedFrameEndsTheLink(t *testing.T, f *fixture, class transport.Class) {
	a, b := f.links(class)
	if err := a.Send([]byte("not sent either"), make([]byte, transport.MaxFrameBytes+1)); err == nil || errors.Is(err, transport.ErrFull) {
		t.Fatalf("Send: %v", err)
	}
	n, err := b.Receive(make([][]byte, 1))
	assert.Error(t, err, "%d frames of a refused batch arrived", n)
}

func (f *fixture) held() map[string]int {
	descriptors, err := os.ReadDir("/proc/self/fd")
	require.NoError(f.tb, err)
	counts := map[string]int{"goroutines": runtime.NumGoroutine(), "descriptors": len(descriptors)}
	if f.Resources != nil {
		maps.Copy(counts, f.Resources(f.tb))
	}
	return counts
}

func nothingLeaks(t *testing.T, f *fixture) {
	before := f.held()
	for round := range 200 {
		a, b := f.links(transport.Class(round % len(classes)))
		beacon, probe := f.heartbeat()
		exchange(t, ofSize(100), a, b, 2)
		if round%20 == 0 {
			// Some close with frames waiting for an end that never takes them.
			require.NoError(t, ofSize(1<<20).send(a, 0, 2))
		}
		require.NoError(t, errors.Join(a.Close(), b.Close(), beacon.Close(), probe.Close()))
	}
	eventually(t, func() error {
		for name, count := range f.held() {
			if count > before[name] {
				return fmt.Errorf("%d %s, and %d before", count, name, before[name])
			}
		}
		return nil
	})
}

// RunAllocations checks that a busy link and heartbeat allocate nothing.
func RunAllocations(t *testing.T, factory Factory) {
	f := newFixture(t, factory)
	a, b := f.links(transport.Messages)
	beacon, probe := f.heartbeat()
	out, in := [][]byte{make([]byte, 100), make([]byte, 1000)}, make([][]byte, 1)
	var cell transport.Cell
	allocations := testing.AllocsPerRun(200, func() {
		require.NoError(t, a.Send(out...))
		for range out {
			_, err := b.Receive(in)
			require.NoError(t, err)
		}
		require.NoError(t, beacon.Publish(&cell))
		require.NoError(t, probe.Read(&cell))
		require.NoError(t, probe.Write(&cell))
		_, err := beacon.Grant(&cell)
		require.NoError(t, err)
	})
	assert.Zero(t, allocations, "allocations in each round")
}
