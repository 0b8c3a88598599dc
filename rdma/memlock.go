package rdma

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/healkv/heal/internal/transport"
)

const (
	// queueBytes allows for a connection's queues, which adapters pin beside its buffers.
	queueBytes = 64 << 10
	// sendPlaceBytes is for each place in a send queue that is deeper than that allows for.
	sendPlaceBytes = 768
	// Each CM has a control link and a heartbeat.
	assumedCMs = 3

	memlockRemedy = "raise it with 'ulimit -l unlimited', LimitMEMLOCK=infinity in the systemd unit, or memlock in /etc/security/limits.conf"
)

func (s shape) lockedBytes() uint64 {
	config := s.config()
	return uint64(config.LocalBytes + config.WritableBytes + max(queueBytes, config.SendDepth*sendPlaceBytes))
}

// LockedMemory returns about how many bytes a node with so many other nodes and
// shards pins, and how many this process may pin: math.MaxUint64 if there is no limit.
func LockedMemory(peers, shards int) (need, limit uint64) {
	need = uint64(peers*shards)*(shapes[transport.Messages].lockedBytes()+shapes[transport.Bulk].lockedBytes()) +
		assumedCMs*(shapes[transport.Control].lockedBytes()+queueBytes)
	var rlimit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_MEMLOCK, &rlimit) != nil || mayLockAnything() {
		return need, unix.RLIM_INFINITY
	}
	return need, rlimit.Cur
}

func mayLockAnything() bool {
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3, Pid: int32(os.Getpid())}
	var sets [2]unix.CapUserData
	return unix.Capget(&header, &sets[0]) == nil && sets[0].Effective&(1<<unix.CAP_IPC_LOCK) != 0
}

func checkLockedMemory(peers, shards int) error {
	if need, limit := LockedMemory(peers, shards); need > limit {
		return fmt.Errorf("the locked-memory limit is %d KiB, and heal needs %d KiB here; %s", limit>>10, need>>10, memlockRemedy)
	}
	return nil
}

// explainPinning adds the limit to the errors with which the kernel refuses to pin more.
func explainPinning(err error, bytes int) error {
	var rlimit unix.Rlimit
	if !errors.Is(err, unix.ENOMEM) && !errors.Is(err, unix.EPERM) ||
		unix.Getrlimit(unix.RLIMIT_MEMLOCK, &rlimit) != nil || rlimit.Cur == unix.RLIM_INFINITY {
		return err
	}
	return fmt.Errorf("%w; the locked-memory limit is %d KiB, and this connection needs %d KiB beside the others; %s",
		err, rlimit.Cur>>10, (bytes+queueBytes)>>10, memlockRemedy)
}
