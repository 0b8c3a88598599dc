package transport

import (
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const cellBytes = len(Cell{})

// cells is a stream of bare cells each way, of which only the newest matters.
type cells struct {
	counters *Counters

	out    Cell
	unsent []byte // the end of out, if the socket took only a part

	in       [64 * cellBytes]byte
	buffered int
	newest   Cell
}

// send drops the cell if the other end is so far behind that the socket is full: a later one replaces it.
func (c *cells) send(fd uintptr, cell *Cell) error {
	if len(c.unsent) > 0 {
		if err := c.flush(fd); err != nil || len(c.unsent) > 0 {
			return err
		}
	}
	c.out = *cell
	c.unsent = c.out[:]
	return c.flush(fd)
}

func (c *cells) flush(fd uintptr) error {
	n, errno := write(fd, c.unsent)
	if errno != 0 && errno != unix.EAGAIN {
		return fmt.Errorf("tcp: heartbeat: %w", errno)
	}
	c.counters.sent(n)
	c.unsent = c.unsent[n:]
	return nil
}

// receive takes what has arrived, and reports whether newest was replaced.
func (c *cells) receive(fd uintptr) (fresh bool, err error) {
	for {
		n, errno := read(fd, c.in[c.buffered:])
		switch {
		case errno == unix.EAGAIN:
			return fresh, nil
		case errno != 0:
			return false, fmt.Errorf("tcp: heartbeat: %w", errno)
		case n == 0:
			return false, fmt.Errorf("tcp: heartbeat: %w", io.EOF)
		}
		c.counters.BytesReceived.Add(uint64(n))
		end := c.buffered + n
		whole := end - end%cellBytes
		if whole > 0 {
			copy(c.newest[:], c.in[whole-cellBytes:])
			fresh = true
		}
		c.buffered = copy(c.in[:], c.in[whole:end])
		if fresh && end < len(c.in) {
			return true, nil
		}
	}
}

// tcpBeacon keeps its socket out of Go's poller, so that a grant's arrival wakes nobody.
type tcpBeacon struct {
	mu      sync.Mutex
	fd      int
	failure error
	cells   cells
	granted bool
}

func (t *tcpTransport) Beacon(conn net.Conn) (Beacon, error) {
	raw, err := adopt(conn)
	if err != nil {
		return nil, err
	}
	defer func() { _ = conn.Close() }()
	b := &tcpBeacon{cells: cells{counters: t.Take()}}
	var dupErr error
	err = raw.Control(func(fd uintptr) { b.fd, dupErr = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) })
	err = errors.Join(err, dupErr)
	if err != nil {
		return nil, fmt.Errorf("tcp: heartbeat: %w", err)
	}
	return b, nil
}

func (b *tcpBeacon) Publish(stamp *Cell) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.failure == nil {
		b.end(b.cells.send(uintptr(b.fd), stamp))
	}
	return b.failure
}

func (b *tcpBeacon) Grant(grant *Cell) (bool, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.failure == nil {
		fresh, err := b.cells.receive(uintptr(b.fd))
		b.granted = b.granted || fresh
		b.end(err)
	}
	if b.failure != nil || !b.granted {
		return false, b.failure
	}
	*grant = b.cells.newest
	return true, nil
}

func (b *tcpBeacon) Close() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.end(ErrClosed)
	return nil
}

func (b *tcpBeacon) end(err error) {
	if err != nil && b.failure == nil {
		b.failure = err
		_ = unix.Close(b.fd)
	}
}

type tcpProbe struct {
	conn   net.Conn
	raw    syscall.RawConn
	closed atomic.Bool
	cells  cells

	grant             Cell
	readErr, writeErr error
	read              func(fd uintptr) bool
	write             func(fd uintptr)
}

func (t *tcpTransport) Probe(conn net.Conn, _ time.Duration) (Probe, error) {
	raw, err := adopt(conn)
	if err != nil {
		return nil, err
	}
	p := &tcpProbe{conn: conn, raw: raw, cells: cells{counters: t.Take()}}
	p.read = func(fd uintptr) (fresh bool) {
		fresh, p.readErr = p.cells.receive(fd)
		return fresh || p.readErr != nil
	}
	p.write = func(fd uintptr) { p.writeErr = p.cells.send(fd, &p.grant) }
	return p, nil
}

func (p *tcpProbe) Read(stamp *Cell) error {
	if err := p.raw.Read(p.read); err != nil || p.readErr != nil {
		return p.explain(errors.Join(err, p.readErr))
	}
	*stamp = p.cells.newest
	return nil
}

func (p *tcpProbe) Write(grant *Cell) error {
	p.grant = *grant
	if err := p.raw.Control(p.write); err != nil || p.writeErr != nil {
		return p.explain(errors.Join(err, p.writeErr))
	}
	return nil
}

func (p *tcpProbe) explain(err error) error {
	if p.closed.Load() {
		return ErrClosed
	}
	return err
}

func (p *tcpProbe) Close() error {
	if p.closed.Swap(true) {
		return nil
	}
	return p.conn.Close()
}
