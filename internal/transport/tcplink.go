package transport

import (
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	framesPerWrite = 128
	// Close gives what is still queued this long to leave.
	linger = time.Second
)

type tcpLink struct {
	counters   *Counters
	conn       net.Conn
	raw        syscall.RawConn
	queueBytes int
	failure    atomic.Pointer[error]

	sendMu  sync.Mutex
	queue   SendQueue // while it is not empty, drain runs and alone writes
	headers [framesPerWrite][frameHeaderBytes]byte
	vector  []unix.Iovec
	written outcome
	writev  func(fd uintptr) // bound once, so that Send allocates nothing

	reader FrameReader
	got    outcome
	readv  func(fd uintptr) bool
}

type outcome struct {
	n     int
	errno syscall.Errno
}

func (t *tcpTransport) Link(conn net.Conn, class Class) (Link, error) {
	raw, err := adopt(conn)
	if err != nil {
		return nil, err
	}
	l := &tcpLink{counters: t.Take(), conn: conn, raw: raw, queueBytes: class.QueueBytes()}
	l.writev = func(fd uintptr) {
		l.written.n, l.written.errno = transfer(unix.SYS_WRITEV, fd, unsafe.Pointer(&l.vector[0]), len(l.vector))
	}
	l.readv = func(fd uintptr) bool {
		l.got.n, l.got.errno = read(fd, l.reader.Space())
		return l.got.errno != unix.EAGAIN
	}
	return l, nil
}

func (l *tcpLink) Send(frames ...[]byte) error {
	total, err := StreamBytes(frames)
	if err != nil {
		return l.fail(err)
	}
	l.sendMu.Lock()
	defer l.sendMu.Unlock()
	if err := l.failure.Load(); err != nil {
		return *err
	}
	if queued := l.queue.Len(); queued > 0 {
		if queued+total > l.queueBytes {
			return ErrFull
		}
		l.queue.Push(frames, 0)
		return nil
	}
	for len(frames) > 0 {
		batch := frames[:min(len(frames), framesPerWrite)]
		written, whole, err := l.writeNow(batch)
		if err != nil {
			return l.fail(fmt.Errorf("tcp: send: %w", err))
		}
		if !whole {
			l.queue.Push(frames, written)
			go l.drain()
			break
		}
		frames = frames[len(batch):]
	}
	return nil
}

// writeNow writes as much of frames as the socket takes without waiting.
func (l *tcpLink) writeNow(frames [][]byte) (written int, whole bool, err error) {
	total := 0
	l.vector = l.vector[:0]
	for i, frame := range frames {
		l.headers[i] = FrameHeader(frame)
		total += l.gather(l.headers[i][:]) + l.gather(frame)
	}
	err = l.raw.Control(l.writev)
	clear(l.vector)
	if err != nil {
		return 0, false, err
	}
	if errno := l.written.errno; errno != 0 && errno != unix.EAGAIN {
		return 0, false, errno
	}
	l.counters.sent(l.written.n)
	return l.written.n, l.written.n == total, nil
}

func (l *tcpLink) gather(data []byte) int {
	if len(data) > 0 {
		entry := unix.Iovec{Base: &data[0]}
		entry.SetLen(len(data))
		l.vector = append(l.vector, entry)
	}
	return len(data)
}

// drain writes the queue out, and finishes a Close that came meanwhile.
func (l *tcpLink) drain() {
	l.sendMu.Lock()
	defer l.sendMu.Unlock()
	for l.queue.Len() > 0 {
		front := l.queue.Front()
		l.sendMu.Unlock()
		n, err := l.conn.Write(front)
		l.sendMu.Lock()
		l.counters.sent(n)
		l.queue.Drop(n)
		if err != nil {
			l.queue = SendQueue{}
			_ = l.fail(fmt.Errorf("tcp: send: %w", err))
		}
	}
	if l.failure.Load() != nil {
		_ = l.conn.Close()
	}
}

func (l *tcpLink) Receive(frames [][]byte) (int, error) {
	if len(frames) == 0 {
		return 0, l.fail(io.ErrShortBuffer)
	}
	for {
		n, err := l.reader.Next(frames)
		if n > 0 {
			return n, nil
		}
		if err == nil {
			err = l.fill()
		}
		if err != nil {
			if first := l.failure.Load(); first != nil {
				return 0, *first
			}
			return 0, l.fail(fmt.Errorf("tcp: receive: %w", err))
		}
	}
}

func (l *tcpLink) fill() error {
	switch err := l.raw.Read(l.readv); {
	case err != nil:
		return err
	case l.got.errno != 0:
		return l.got.errno
	case l.got.n == 0:
		return io.EOF
	}
	l.reader.Wrote(l.got.n)
	l.counters.BytesReceived.Add(uint64(l.got.n))
	return nil
}

// fail ends the link and returns the first reason that it was given.
func (l *tcpLink) fail(err error) error {
	l.failure.CompareAndSwap(nil, &err)
	_ = l.conn.Close()
	return *l.failure.Load()
}

func (l *tcpLink) Close() error {
	l.sendMu.Lock()
	defer l.sendMu.Unlock()
	closed := ErrClosed
	if !l.failure.CompareAndSwap(nil, &closed) {
		return nil
	}
	if l.queue.Len() == 0 {
		return l.conn.Close()
	}
	// These fail only on a closed connection, which has ended both directions already.
	_ = l.conn.SetReadDeadline(time.Now())
	_ = l.conn.SetWriteDeadline(time.Now().Add(linger))
	return nil
}
