package system

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// receivedOverTCP adds up the kernel's counts for a process's open connections,
// but for its clients'. What came over one that has closed is not in it.
func receivedOverTCP(pid int, clientAddress string) (total int64, err error) {
	owned := Sockets(pid)
	clientPort := netip.MustParseAddrPort(clientAddress).Port()
	for _, family := range []uint8{unix.AF_INET, unix.AF_INET6} {
		sockets, err := netlink.SocketDiagTCPInfo(family)
		if err != nil && family == unix.AF_INET {
			return 0, fmt.Errorf("reading TCP's counters: %w", err)
		}
		for _, s := range sockets {
			if owned[fmt.Sprintf("socket:[%d]", s.InetDiagMsg.INode)] && s.InetDiagMsg.ID.SourcePort != clientPort && s.TCPInfo != nil {
				total += int64(s.TCPInfo.Bytes_received)
			}
		}
	}
	return total, nil
}

// Sockets names those that a process has open.
func Sockets(pid int) map[string]bool {
	descriptors, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid)) // the pattern is sound
	sockets := map[string]bool{}
	for _, path := range descriptors {
		if name, err := os.Readlink(path); err == nil && strings.HasPrefix(name, "socket:") {
			sockets[name] = true
		}
	}
	return sockets
}

// CPUTime is how long a process has run, in user and kernel mode.
func CPUTime(pid int) (time.Duration, error) {
	// This is the id that clock_getcpuclockid gives: unlike /proc's ticks, it is exact.
	var spent unix.Timespec
	err := unix.ClockGettime(int32(^pid<<3|2), &spent)
	return time.Duration(spent.Nano()), err
}
