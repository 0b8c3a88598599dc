// Package conformance holds the tests and benchmarks that every transport must pass.
package conformance

import (
	"errors"
	"net"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/healkv/heal/internal/transport"
)

// patience is long, because the guest on a loaded host is very slow.
const patience = 2 * time.Minute

// Factory is the transport under test, and the faults that it can be given.
type Factory struct {
	Open func(testing.TB) transport.Transport
	// Break, if not nil, damages a link beneath its interface.
	Break func(testing.TB, transport.Link)
	// Resources, if not nil, counts what the transport holds besides goroutines and descriptors.
	Resources func(testing.TB) map[string]int
}

var classes = map[string]transport.Class{
	"messages": transport.Messages, "slotted": transport.SlottedMessages, "bulk": transport.Bulk, "control": transport.Control,
}

// Run runs the suite. It counts goroutines and descriptors, so no other test may run beside it.
func Run(t *testing.T, factory Factory) {
	run := func(name string, test func(*testing.T, *fixture)) {
		t.Run(name, func(t *testing.T) { test(t, newFixture(t, factory)) })
	}
	for className, class := range classes {
		for name, test := range map[string]func(*testing.T, *fixture, transport.Class){
			"WholeAndInOrderBothWays":   wholeAndInOrderBothWays,
			"PingPong":                  pingPong,
			"FullQueueTakesAllOrNone":   fullQueueTakesAllOrNone,
			"SentBeforeCloseArrives":    sentBeforeCloseArrives,
			"FramesOutliveClose":        framesOutliveClose,
			"CloseRacesWithEverything":  closeRacesWithEverything,
			"EndsWithItsTCPConnection":  endsWithItsTCPConnection,
			"OversizedFrameEndsTheLink": oversizedFrameEndsTheLink,
		} {
			run(name+"/"+className, func(t *testing.T, f *fixture) { test(t, f, class) })
		}
		if factory.Break != nil {
			run("BrokenLinkEndsOnBothSides/"+className, func(t *testing.T, f *fixture) { brokenLinkEndsOnBothSides(t, f, class) })
		}
	}
	run("StalledBulkLeavesMessagesFree", stalledBulkLeavesMessagesFree)
	run("PollAndReceiveTakeTurns", pollAndReceiveTakeTurns)
	run("StampAndGrant", stampAndGrant)
	run("CellsAreNeverTorn", cellsAreNeverTorn)
	run("HeartbeatNeverWaitsForTheOtherEnd", heartbeatNeverWaits)
	run("HeartbeatEndsWithEitherEnd", heartbeatEndsWithEitherEnd)
	run("NothingLeaksOver200Reconnects", nothingLeaks)
}

// fixture is two transports, and a TCP port on loopback between them.
type fixture struct {
	Factory
	tb       testing.TB
	a, b     transport.Transport
	listener net.Listener
}

func newFixture(tb testing.TB, factory Factory) *fixture {
	tb.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(tb, err)
	f := &fixture{Factory: factory, tb: tb, a: factory.Open(tb), b: factory.Open(tb), listener: listener}
	tb.Cleanup(func() { require.NoError(tb, errors.Join(listener.Close(), f.a.Close(), f.b.Close())) })
	return f
}

func (f *fixture) conns() (a, b net.Conn) {
	f.tb.Helper()
	a, err := net.Dial("tcp", f.listener.Addr().String())
	require.NoError(f.tb, err)
	b, err = f.listener.Accept()
	require.NoError(f.tb, err)
	return a, b
}

// both runs the two ends of something, and fails the test on an error from either.
func both(tb testing.TB, ends ...func() error) {
	tb.Helper()
	errs := make([]error, len(ends))
	var group sync.WaitGroup
	for i, end := range ends {
		group.Go(func() { errs[i] = end() })
	}
	group.Wait()
	require.NoError(tb, errors.Join(errs...))
}

func (f *fixture) links(class transport.Class) (a, b transport.Link) {
	f.tb.Helper()
	connA, connB := f.conns()
	return f.linksOver(connA, connB, class)
}

func (f *fixture) linksOver(connA, connB net.Conn, class transport.Class) (a, b transport.Link) {
	f.tb.Helper()
	both(f.tb,
		func() (err error) { a, err = f.a.Link(connA, class); return err },
		func() (err error) { b, err = f.b.Link(connB, class); return err })
	f.tb.Cleanup(func() { require.NoError(f.tb, errors.Join(a.Close(), b.Close())) })
	return a, b
}

func (f *fixture) heartbeat() (beacon transport.Beacon, probe transport.Probe) {
	f.tb.Helper()
	a, b := f.conns()
	both(f.tb,
		func() (err error) { beacon, err = f.a.Beacon(a); return err },
		func() (err error) { probe, err = f.b.Probe(b, time.Millisecond); return err })
	f.tb.Cleanup(func() { require.NoError(f.tb, errors.Join(beacon.Close(), probe.Close())) })
	return beacon, probe
}

// eventually waits until check returns nil.
func eventually(tb testing.TB, check func() error) {
	tb.Helper()
	deadline := time.Now().Add(patience)
	for err := check(); err != nil; err = check() {
		if time.Now().After(deadline) {
			tb.Fatal(err)
		}
		time.Sleep(time.Millisecond)
	}
}
