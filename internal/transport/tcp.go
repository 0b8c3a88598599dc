package transport

import (
	"errors"
	"fmt"
	"net"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// TCPName is what the TCP transport calls itself.
const TCPName = "tcp"

// An end that acknowledges nothing for this long is gone. Leases act far sooner;
// this only frees the connection, so that it is dialled again.
const silentSeconds = 5

type tcpTransport struct{ Tally }

// NewTCP returns a TCP transport. It holds nothing but counters: each link is closed by its user.
func NewTCP() Transport { return &tcpTransport{} }

func (*tcpTransport) Name() string { return TCPName }

func (*tcpTransport) Close() error { return nil }

// Tune makes a connection send at once and notice that the other end has vanished.
func Tune(conn net.Conn) (syscall.RawConn, error) {
	socket, ok := conn.(syscall.Conn)
	if !ok {
		return nil, fmt.Errorf("tcp: a %T is not a socket", conn)
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return nil, err
	}
	var optionErr error
	err = raw.Control(func(descriptor uintptr) {
		fd := int(descriptor)
		optionErr = errors.Join(
			unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NODELAY, 1),
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_KEEPALIVE, 1),
			unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_KEEPIDLE, 2),
			unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_KEEPINTVL, 1),
			unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, silentSeconds*1000),
		)
	})
	err = errors.Join(err, optionErr)
	if err != nil {
		return nil, fmt.Errorf("tcp: set socket options: %w", err)
	}
	return raw, nil
}

// adopt prepares a connection that the handshake has finished with, or closes it.
func adopt(conn net.Conn) (syscall.RawConn, error) {
	raw, err := Tune(conn)
	if err == nil {
		err = conn.SetDeadline(time.Time{})
	}
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	return raw, nil
}

// transfer reads or writes a non-blocking socket. The call cannot block, so it
// goes round the scheduler, which would otherwise wake its monitor thread.
func transfer(trap, fd uintptr, data unsafe.Pointer, count int) (int, syscall.Errno) {
	for {
		n, _, errno := syscall.RawSyscall(trap, fd, uintptr(data), uintptr(count))
		if errno == 0 {
			return int(n), 0
		}
		if errno != unix.EINTR {
			return 0, errno
		}
	}
}

func read(fd uintptr, into []byte) (int, syscall.Errno) {
	return transfer(unix.SYS_READ, fd, unsafe.Pointer(&into[0]), len(into))
}

func write(fd uintptr, data []byte) (int, syscall.Errno) {
	return transfer(unix.SYS_WRITE, fd, unsafe.Pointer(&data[0]), len(data))
}
