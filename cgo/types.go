// Package cgo is the C shim over libibverbs, which it loads at run time. It
// exists for package rdma, and is too sharp for other use.
package cgo

import (
	"errors"
	"time"
)

var errNoVerbs = errors.New("this heal was built without verbs; install a C compiler and libibverbs-dev, " +
	"then build with 'make build' or 'CGO_ENABLED=1 go build -tags verbs ./cmd/heal'")

// Device is an open RDMA device. Close its queue pairs before it.
type Device interface {
	Port(number int) (Port, error)
	NewQueuePair(Config) (QueuePair, error)
	Close() error
}

// Port is the present state of one of a device's ports.
type Port struct {
	Active   bool
	LID      uint16
	MTUBytes int
	// NeedsGlobal is set where even InfiniBand needs a global route header, as on virtual functions.
	NeedsGlobal bool
}

// Config sizes a queue pair. Each depth is from 1 to 160.
type Config struct {
	Port                    int
	SendDepth, ReceiveDepth int
	// Work requests use the local region. The other end may write the second and read the third.
	LocalBytes, WritableBytes, ReadableBytes int
}

// Region is registered memory, off the Go heap and gone once its queue pair is closed.
type Region struct {
	Bytes   []byte
	Address uint64
	Key     uint32
}

// Path leads to the other end of a queue pair.
type Path struct {
	RemoteNumber, RemoteSequence, LocalSequence uint32
	MTUBytes                                    int
	LID                                         uint16
	// Global adds the routing header, which RoCE needs.
	Global   bool
	GID      [16]byte
	GIDIndex int
}

// Op is the kind of a work request.
type Op uint8

// The kinds of work, in the order of shim.h.
const (
	Receive     Op = iota
	Send           // with an immediate
	WriteNotify    // a WRITE with an immediate, which uses up a Receive at the other end
	Write
	Read
)

// Work is one work request, on a range of the local region. Short ones go inline.
type Work struct {
	ID             uint64
	Op             Op
	Signalled      bool
	Offset, Length uint32
	Immediate      uint32
	RemoteKey      uint32
	RemoteAddress  uint64
}

// Completion reports a Receive, or signalled work and all that was posted before it.
type Completion struct {
	ID                uint64
	Received          bool
	Length, Immediate uint32
}

// Look has Wait return at once, and ask for no event, so that it makes no system call.
const Look time.Duration = -1

// QueuePair is one reliable connection, with its own memory and completion queue.
// Post may run beside one call of Wait or Poll, and Close beside nothing.
type QueuePair interface {
	Number() uint32
	Regions() (local, writable, readable Region)
	Connect(Path) error
	// Post chains the work, receives first, in one call into C and one doorbell.
	Post([]Work) error
	// Wait makes at most one call into C. It spins if asked to, only looks if spin is Look, and otherwise may
	// sleep; either way it may find nothing. With an error, it returns the
	// completions that came before. They are valid until the next Wait or Poll.
	Wait(spin time.Duration) ([]Completion, error)
	// Poll is Wait without spinning or sleeping.
	Poll() ([]Completion, error)
	// Interrupt ends the sleep of the present Wait, or of the next.
	Interrupt()
	// Abort puts the queue pair in the error state, which ends the other end's access.
	Abort() error
	Close() error
}
