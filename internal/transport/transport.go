// Package transport moves bytes between two heal processes, once package peer has introduced them.
// A Link carries frames in batches, and a Beacon and a Probe are the two ends of a heartbeat.
//
// Here are the interfaces, the framing and the send queue that all links share, and the transport over
// TCP. Package rdma has the one over verbs, and package conformance the tests that both must pass.
package transport

import (
	"errors"
	"net"
	"time"
)

// MaxFrameBytes bounds one frame: a batch of messages, or one largest record.
const MaxFrameBytes = 1<<20 + 256<<10

// Errors of a Link.
var (
	// ErrFull means that the send queue is at its bound. The link stays usable.
	ErrFull = errors.New("transport: send queue full")
	// ErrClosed means that this end was closed.
	ErrClosed = errors.New("transport: closed")
)

// Class says what a Link carries, which sizes its buffers.
type Class uint8

// The classes of Link. Their numbers are part of the peer protocol.
const (
	SlottedMessages Class = iota // Messages as the first release sends them
	Bulk                         // catch-up: large transfers
	Control                      // rare, small frames between a node and a CM
	Messages                     // protocol messages
)

// QueueBytes bounds what a link of this class holds back for a slow receiver. An
// empty queue takes one batch of any size, so that no batch is refused for ever.
func (c Class) QueueBytes() int {
	if c == Control {
		return 4 << 20
	}
	return 32 << 20
}

// Link carries frames both ways between two processes, whole and in order, until
// it breaks. One goroutine may call Send while another calls Receive; Close may
// be called by any, at any time, more than once.
type Link interface {
	// Send takes all the frames or none, copies what it cannot send at once, and
	// never waits for the other end. Any error but ErrFull is final.
	Send(frames ...[]byte) error
	// Receive waits for at least one frame and fills frames with those that have
	// arrived. They stay valid until the next Receive, even across a Close, so the
	// receiver keeps calling until it gets an error, which is final.
	Receive(frames [][]byte) (int, error)
	Close() error
}

// PollableLink is a Link that can be asked for frames without a system call.
type PollableLink interface {
	Link
	// Poll is Receive that returns 0 rather than wait.
	Poll(frames [][]byte) (int, error)
}

// Cell is a heartbeat stamp or a lease grant. The transport never shows a torn one.
type Cell = [56]byte

// Beacon is the node's end of a heartbeat.
type Beacon interface {
	// Publish replaces the stamp that the CM sees. It never waits for the CM.
	Publish(stamp *Cell) error
	// Grant copies the newest grant, and reports false while there is none. It never waits.
	Grant(grant *Cell) (bool, error)
	Close() error
}

// Probe is the CM's end of a heartbeat. One goroutine uses it; any may close it.
type Probe interface {
	// Read waits for the next look at the stamp: over verbs a READ paced by the
	// interval, which may return an unchanged stamp; over TCP the newest frame. It
	// never returns a stamp that the node has not published.
	Read(stamp *Cell) error
	// Write hands the node a grant.
	Write(grant *Cell) error
	Close() error
}

// Transport turns authenticated connections of the peer port into links. Both
// ends make matching calls. The result owns conn, and a failed call closes it.
type Transport interface {
	Name() string
	Link(conn net.Conn, class Class) (Link, error)
	Beacon(conn net.Conn) (Beacon, error)
	Probe(conn net.Conn, interval time.Duration) (Probe, error)
	Stats() Stats
	Close() error
}

// Hangup closes a link from the goroutine that receives on it, which lets go of its buffers.
func Hangup(link Link) {
	_ = link.Close()
	var frames [16][]byte
	for {
		if _, err := link.Receive(frames[:]); err != nil {
			return
		}
	}
}
