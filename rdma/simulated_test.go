package rdma

import (
	"errors"
	"net"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/healkv/heal/cgo"
	"github.com/healkv/heal/internal/transport"
	"github.com/healkv/heal/internal/transport/conformance"
)

// simulatedFabric runs the links' logic without a device, under the race detector.
// It is stricter than hardware: a missing receive or an overfull queue fails the
// test, buffers are read late, and a closed queue pair's memory is overwritten.
type simulatedFabric struct {
	tb      testing.TB
	mu      sync.Mutex
	changed sync.Cond
	pairs   map[uint32]*simulatedPair
	last    uint32
}

type simulatedPair struct {
	*simulatedFabric
	config                    cgo.Config
	number, remote            uint32
	local, writable, readable []byte
	receives, sends           []cgo.Work
	// Sends hold their places until a completion that covers them is polled.
	places, unsignalled, covered int
	done                         []cgo.Completion
	failure                      error
	interrupted                  bool
}

func newSimulatedFabric(tb testing.TB) *simulatedFabric {
	f := &simulatedFabric{tb: tb, pairs: make(map[uint32]*simulatedPair)}
	f.changed.L = &f.mu
	return f
}

func (f *simulatedFabric) Port(int) (cgo.Port, error) {
	return cgo.Port{Active: true, LID: 1, MTUBytes: 2048}, nil
}

func (f *simulatedFabric) Close() error { return nil }

func (f *simulatedFabric) NewQueuePair(config cgo.Config) (cgo.QueuePair, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.last++
	p := &simulatedPair{simulatedFabric: f, config: config, number: f.last,
		local: make([]byte, config.LocalBytes), writable: make([]byte, config.WritableBytes), readable: make([]byte, config.ReadableBytes)}
	f.pairs[p.number] = p
	return p, nil
}

func (p *simulatedPair) Number() uint32 { return p.number }

func (p *simulatedPair) Regions() (local, writable, readable cgo.Region) {
	return cgo.Region{Bytes: p.local}, cgo.Region{Bytes: p.writable}, cgo.Region{Bytes: p.readable}
}

func (p *simulatedPair) locked(do func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.pairs[p.number] == nil {
		p.tb.Error("a queue pair was used after Close")
	}
	do()
	p.changed.Broadcast()
}

func (p *simulatedPair) Connect(path cgo.Path) error {
	p.locked(func() { p.remote = path.RemoteNumber })
	return nil
}

func (p *simulatedPair) Post(work []cgo.Work) error {
	p.locked(func() {
		idle := len(p.sends) == 0
		for _, w := range work {
			if w.Op == cgo.Receive {
				p.receives = append(p.receives, w)
			} else {
				p.sends = append(p.sends, w)
				p.places++
			}
		}
		if p.places > p.config.SendDepth || len(p.receives) > p.config.ReceiveDepth {
			p.tb.Errorf("%d sends and %d receives in queues of %+v", p.places, len(p.receives), p.config)
		}
		if idle && len(p.sends) > 0 {
			go p.transmit()
		}
	})
	return nil
}

func (p *simulatedPair) transmit() {
	for more := true; more; runtime.Gosched() {
		p.mu.Lock()
		if p.failure == nil {
			p.failure = p.deliver(p.sends[0])
		}
		p.sends = p.sends[1:]
		more = len(p.sends) > 0
		p.changed.Broadcast()
		p.mu.Unlock()
	}
}

func (p *simulatedPair) deliver(w cgo.Work) error {
	far, data := p.pairs[p.remote], p.local[w.Offset:][:w.Length]
	if far == nil || far.failure != nil {
		return errors.New("no answer")
	}
	switch w.Op {
	case cgo.Read:
		oneSidedCopy(data, far.readable[w.RemoteAddress:])
	case cgo.Write:
		oneSidedCopy(far.writable[w.RemoteAddress:][:w.Length], data)
	default:
		if len(far.receives) == 0 {
			p.tb.Error("receiver not ready")
			return errors.New("receiver not ready")
		}
		receive := far.receives[0]
		far.receives = far.receives[1:]
		if w.Op == cgo.Send {
			copy(far.local[receive.Offset:][:receive.Length], data)
		} else {
			copy(far.writable[w.RemoteAddress:], data)
		}
		far.done = append(far.done, cgo.Completion{ID: receive.ID, Received: true, Length: w.Length, Immediate: w.Immediate})
	}
	p.unsignalled++
	if w.Signalled {
		p.done = append(p.done, cgo.Completion{ID: w.ID})
		p.covered, p.unsignalled = p.covered+p.unsignalled, 0
	}
	return nil
}

// oneSidedCopy races with the other end's CPU by design, and slowly enough to tear cells.
//
//go:norace
func oneSidedCopy(to, from []byte) {
	for i := range to {
		to[i] = from[i]
		if i == len(to)/2 {
			runtime.Gosched()
		}
	}
}

func (p *simulatedPair) Wait(spin time.Duration) ([]cgo.Completion, error) {
	p.locked(func() {
		for spin == 0 && len(p.done) == 0 && p.failure == nil && !p.interrupted {
			p.changed.Wait()
		}
		p.interrupted = p.interrupted && spin != 0
	})
	return p.Poll()
}

func (p *simulatedPair) Poll() (done []cgo.Completion, err error) {
	p.locked(func() {
		done, err = p.done, p.failure
		p.done, p.places, p.covered = nil, p.places-p.covered, 0
	})
	return done, err
}

func (p *simulatedPair) Interrupt() { p.locked(func() { p.interrupted = true }) }

func (p *simulatedPair) Abort() error {
	p.locked(func() { p.failure = errors.New("flushed") })
	return nil
}

func (p *simulatedPair) Close() error {
	p.locked(func() {
		delete(p.pairs, p.number)
		clear(p.local)
		clear(p.writable)
		clear(p.readable)
	})
	return nil
}

// breakQueuePair leaves the link to find out for itself.
func breakQueuePair(tb testing.TB, l transport.Link) {
	c := l.(*link).connection
	c.mu.Lock()
	defer c.mu.Unlock()
	assert.NoError(tb, errors.Join(c.failure, c.pair.Abort()))
}

func TestConformanceOnASimulatedFabric(t *testing.T) {
	fabric := newSimulatedFabric(t)
	conformance.Run(t, conformance.Factory{
		Open: func(testing.TB) transport.Transport {
			opened := newTransport(fabric, Port{LinkLayer: infiniBand}, GID{})
			opened.spinners = make(chan struct{}, 1)
			return opened
		},
		Break: breakQueuePair,
		Resources: func(testing.TB) map[string]int {
			fabric.mu.Lock()
			defer fabric.mu.Unlock()
			return map[string]int{"queue pairs": len(fabric.pairs)}
		},
	})
}

func TestASmallSendTakesOnlyItsBytesOfTheWindow(t *testing.T) {
	opened := newTransport(newSimulatedFabric(t), Port{LinkLayer: infiniBand}, GID{})
	defer opened.Close()
	near, _ := meet(t, linker(opened, transport.Messages), linker(opened, transport.Messages))
	for range 100 {
		assert.NoError(t, near.Send(make([]byte, 100)))
	}
	stats := opened.Stats()
	assert.EqualValues(t, 100, stats.Sends, "those that did not have to wait for the receiver")
	assert.EqualValues(t, 100*128, stats.WindowBytes)
}

func meet[A, B any](t *testing.T, upgradeA func(net.Conn) (A, error), upgradeB func(net.Conn) (B, error)) (endA A, endB B) {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer listener.Close()
	connA, err := net.Dial("tcp", listener.Addr().String())
	require.NoError(t, err)
	connB, err := listener.Accept()
	require.NoError(t, err)
	upgraded := make(chan error)
	go func() {
		var err error
		endB, err = upgradeB(connB)
		upgraded <- err
	}()
	endA, err = upgradeA(connA)
	require.NoError(t, errors.Join(err, <-upgraded))
	return endA, endB
}

func linker(over *Transport, class transport.Class) func(net.Conn) (transport.Link, error) {
	return func(conn net.Conn) (transport.Link, error) { return over.Link(conn, class) }
}
