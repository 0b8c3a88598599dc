// Package rdma carries heal's messages, catch-up and one-sided heartbeats over
// verbs, on InfiniBand and RoCE. It also finds ports and sets up soft-RoCE.
package rdma

import (
	"errors"
	"fmt"
	"runtime"
	"sync"

	"github.com/healkv/heal/cgo"
	"github.com/healkv/heal/internal/transport"
)

// Options choose the port.
type Options struct {
	// Device and Port narrow the choice, unless they are zero.
	Device string
	Port   int
	// GIDIndex is -1 to choose by type and address.
	GIDIndex int
	// PeerAddress is this process's own, as a host or host:port. The port that owns it is preferred.
	PeerAddress string
	// Peers (the other nodes) and Shards, if given, let Open refuse a locked-memory
	// limit that would run out as the links are made.
	Peers, Shards int
}

// Transport makes links and heartbeats on one port.
type Transport struct {
	device   cgo.Device
	port     Port
	host     host
	gidIndex int

	// spinners holds a place for each goroutine that is spinning on a completion queue.
	spinners chan struct{}

	tally          transport.Tally
	notReadyAtOpen uint64

	mu          sync.Mutex
	gid         GID
	closed      bool
	connections map[*connection]struct{}
	users       sync.WaitGroup // of the device
	closeDevice func() error
}

var _ transport.Transport = (*Transport)(nil)

// Open chooses a port and proves that it can make a queue pair there. Its errors give the remedy.
func Open(options Options) (*Transport, error) {
	t, err := open(options)
	if err != nil {
		return nil, fmt.Errorf("rdma: %w", err)
	}
	return t, nil
}

func open(options Options) (*Transport, error) {
	if err := cgo.Load(); err != nil {
		return nil, err
	}
	h := findHost(options.PeerAddress)
	port, err := choosePort(Ports(), options, h)
	if err != nil {
		return nil, err
	}
	gid, err := chooseGID(port, options.GIDIndex, h)
	if err != nil {
		return nil, err
	}
	if err := checkLockedMemory(options.Peers, options.Shards); err != nil {
		return nil, err
	}
	device, err := cgo.Open(port.Device)
	if err != nil {
		return nil, fmt.Errorf("%w; install ibverbs-providers, load the ib_uverbs module, and let this user open /dev/infiniband/uverbs*", err)
	}
	t := newTransport(device, port, gid)
	t.host, t.gidIndex = h, options.GIDIndex
	trial, err := t.newQueuePair(shapes[transport.Control].config())
	if err == nil {
		err = trial.Close()
	}
	if err != nil {
		return nil, errors.Join(err, t.Close())
	}
	return t, nil
}

func newTransport(device cgo.Device, port Port, gid GID) *Transport {
	return &Transport{
		device: device, port: port, gid: gid, notReadyAtOpen: port.notReady(),
		// On few cores a spinner only delays the goroutine that it is waiting for.
		spinners:    make(chan struct{}, max(0, runtime.GOMAXPROCS(0)/2-2)),
		connections: make(map[*connection]struct{}),
		closeDevice: sync.OnceValue(device.Close),
	}
}

func (t *Transport) newQueuePair(config cgo.Config) (cgo.QueuePair, error) {
	config.Port = t.port.Number
	pair, err := t.device.NewQueuePair(config)
	if err != nil {
		return nil, explainPinning(err, config.LocalBytes+config.WritableBytes+config.ReadableBytes)
	}
	return pair, nil
}

// currentGID chooses again if the table has changed, as it does when an interface goes down and up.
func (t *Transport) currentGID() (GID, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if gid, _ := t.port.gid(t.gid.Index); gid != t.gid {
		gid, err := chooseGID(readPort(t.port.Device, t.port.Number), t.gidIndex, t.host)
		if err != nil {
			return GID{}, err
		}
		// A lesser address serves until the first comes back, and is not remembered.
		if gid.Address == t.gid.Address && gid.Type == t.gid.Type {
			t.gid = gid
		}
		return gid, nil
	}
	return t.gid, nil
}

// use keeps the device open until users.Done.
func (t *Transport) use() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed {
		return transport.ErrClosed
	}
	t.users.Add(1)
	return nil
}

// Name returns "rdma".
func (*Transport) Name() string { return "rdma" }

// Device returns the name of the chosen device.
func (t *Transport) Device() string { return t.port.Device }

// Port returns the number of the chosen port.
func (t *Transport) Port() int { return t.port.Number }

// String describes the port, the GID and the MTU in use.
func (t *Transport) String() string {
	text := fmt.Sprintf("%s, %s", t.port, t.port.LinkLayer)
	if gid, err := t.currentGID(); err == nil {
		text += fmt.Sprintf(", GID %s", gid)
	}
	if mtu := t.MTU(); mtu > 0 {
		text += fmt.Sprintf(", MTU %d", mtu)
	}
	return text
}

// MTU returns the port's active MTU in bytes, or 0 if it cannot be had.
func (t *Transport) MTU() int {
	if t.use() != nil {
		return 0
	}
	defer t.users.Done()
	state, _ := t.device.Port(t.port.Number)
	return state.MTUBytes
}

// Stats counts the work of the links; heartbeats add only to the bytes. Doorbells are those for sends.
// ReceiverNotReady is the port's count since Open, whichever process caused it.
func (t *Transport) Stats() transport.Stats {
	stats := t.tally.Stats()
	stats.ReceiverNotReady = max(t.port.notReady(), t.notReadyAtOpen) - t.notReadyAtOpen
	return stats
}

// Close closes every link and heartbeat, waits until they have let go of the device, and releases it.
func (t *Transport) Close() error {
	t.mu.Lock()
	t.closed = true
	for c := range t.connections {
		c.shutDown()
	}
	t.mu.Unlock()
	t.users.Wait()
	return t.closeDevice()
}
