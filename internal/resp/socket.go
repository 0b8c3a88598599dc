package resp

import (
	"errors"
	"io"
	"net"
	"os"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	maxSpoolBytes   = 32 << 20
	spoolChunkBytes = 64 << 10
	minStallWait    = 5 * time.Millisecond
	maxStallWait    = time.Second
)

// A socket is a client's connection below TLS.
//
// Most client libraries send a whole pipeline before they read a reply. If the
// server only blocked on its write, a long pipeline would deadlock, so a blocked
// Write moves the client's input to a bounded spool, which Read serves first.
type socket struct {
	net.Conn
	fd      int // -1 unless the connection's goroutine holds the descriptor open
	stalled func(progressed bool)

	spool      [][]byte
	spoolBytes int // allocated

	// The arguments of recvmsg, here so that a call allocates nothing.
	message unix.Msghdr
	vector  unix.Iovec
	control struct {
		header unix.Cmsghdr
		queued int32
		_      int32
	}
}

func (s *socket) Read(p []byte) (int, error) {
	if len(s.spool) > 0 {
		return s.unspool(p), nil
	}
	return s.Conn.Read(p)
}

func (s *socket) unspool(p []byte) int {
	n := copy(p, s.spool[0])
	if s.spool[0] = s.spool[0][n:]; len(s.spool[0]) == 0 {
		s.spool[0] = nil
		s.spool = s.spool[1:]
		s.spoolBytes -= spoolChunkBytes
	}
	return n
}

// askForQueueLength makes receive able to tell when the socket is drained.
func (s *socket) askForQueueLength() {
	// Without the option, receive never says drained, which costs one more call.
	_ = unix.SetsockoptInt(s.fd, unix.IPPROTO_TCP, unix.TCP_INQ, 1)
}

// receive reads without blocking, and returns EAGAIN if there is nothing. When
// drained, the kernel has said that neither data nor a FIN is left, which saves
// the failing read that package net makes before every wait.
func (s *socket) receive(p []byte) (n int, drained bool, err error) {
	if len(s.spool) > 0 {
		return s.unspool(p), false, nil
	}
	s.vector.Base = &p[0]
	s.vector.SetLen(len(p))
	s.message = unix.Msghdr{Iov: &s.vector, Iovlen: 1, Control: (*byte)(unsafe.Pointer(&s.control))}
	s.message.SetControllen(int(unsafe.Sizeof(s.control)))
	// The call cannot block, so the scheduler need not hear of it.
	r, _, errno := unix.RawSyscall(unix.SYS_RECVMSG, uintptr(s.fd), uintptr(unsafe.Pointer(&s.message)), unix.MSG_DONTWAIT)
	s.vector.Base = nil
	switch {
	case errno != 0:
		return 0, false, errno
	case r == 0:
		return 0, false, io.EOF
	}
	return int(r), s.message.Controllen > 0 && s.control.header.Type == unix.TCP_CM_INQ && s.control.queued == 0, nil
}

func (s *socket) Write(p []byte) (int, error) {
	if s.fd < 0 || len(p) == 0 {
		return s.Conn.Write(p)
	}
	r, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, uintptr(s.fd), uintptr(unsafe.Pointer(&p[0])), uintptr(len(p)),
		unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL, 0, 0)
	switch {
	case errno == 0 && int(r) == len(p):
		return len(p), nil
	case errno == 0:
		return s.writeBlocked(p, int(r))
	case errno == unix.EAGAIN || errno == unix.EINTR:
		return s.writeBlocked(p, 0)
	}
	return 0, errno
}

func (s *socket) writeBlocked(p []byte, written int) (int, error) {
	defer func() { _ = s.SetWriteDeadline(time.Time{}) }()
	s.stalled(true)
	for wait := minStallWait; ; {
		_ = s.SetWriteDeadline(time.Now().Add(wait))
		n, err := s.Conn.Write(p[written:])
		written += n
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return written, err
		}
		if spooled := s.spoolInput(); spooled || n > 0 {
			wait = minStallWait
		} else {
			wait = min(2*wait, maxStallWait)
		}
		s.stalled(n > 0)
	}
}

func (s *socket) spoolInput() (spooled bool) {
	for {
		if queued, err := unix.IoctlGetInt(s.fd, unix.SIOCINQ); err != nil || queued == 0 {
			return spooled
		}
		last := len(s.spool) - 1
		if last < 0 || len(s.spool[last]) == cap(s.spool[last]) {
			if s.spoolBytes >= maxSpoolBytes {
				return spooled
			}
			s.spool = append(s.spool, make([]byte, 0, spoolChunkBytes))
			s.spoolBytes += spoolChunkBytes
			last++
		}
		chunk := s.spool[last]
		n, err := unix.Read(s.fd, chunk[len(chunk):cap(chunk)])
		if err != nil || n == 0 {
			return spooled
		}
		s.spool[last], spooled = chunk[:len(chunk)+n], true
	}
}
