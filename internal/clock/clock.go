// Package clock reads a monotonic clock that also counts time spent suspended.
package clock

import (
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// Go's monotonic clock stops during a suspend, and CLOCK_BOOTTIME costs a system
// call. A suspend also moves the wall clock against the monotonic one, and Go reads
// both through the vDSO, so the system call is made only after such a move. The wall
// clock's value never enters the result.
var (
	start         = time.Now()
	startWall     = start.UnixNano()
	startAsleep   = asleep()
	skew, suspend atomic.Int64
)

// tolerance is the jitter between two readings that does not count as a move.
const tolerance = int64(500 * time.Microsecond)

// Now returns the time since the process started. It is positive.
func Now() time.Duration {
	now := time.Now()
	elapsed := int64(now.Sub(start))
	if moved := now.UnixNano() - startWall - elapsed; max(moved-skew.Load(), skew.Load()-moved) > tolerance {
		recalibrate(asleep() - startAsleep)
		skew.Store(moved)
	}
	return time.Duration(1 + elapsed + suspend.Load())
}

func recalibrate(slept int64) {
	for {
		known := suspend.Load()
		if slept < known+tolerance || suspend.CompareAndSwap(known, slept) {
			return
		}
	}
}

// asleep returns how long the machine has been suspended since it booted. Being
// preempted between the two readings makes one try too low, so it takes the best of a few.
func asleep() int64 {
	best := int64(-1 << 62)
	for range 3 {
		var boot, monotonic unix.Timespec
		if unix.ClockGettime(unix.CLOCK_BOOTTIME, &boot) != nil || unix.ClockGettime(unix.CLOCK_MONOTONIC, &monotonic) != nil {
			return 0
		}
		best = max(best, boot.Nano()-monotonic.Nano())
	}
	return best
}
