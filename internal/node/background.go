package node

// A shard's two goroutines, the flusher and the timer, and its pacing.

import (
	"runtime"
	"time"

	"golang.org/x/sys/unix"

	"github.com/healkv/heal/internal/clock"
	"github.com/healkv/heal/protocol"
)

// A store that is behind takes about 1 MB a second from a peer, and keeps none waiting for longer than longestYield.
const (
	yieldPerByte = time.Microsecond
	longestYield = 50 * time.Millisecond
)

func (s *shard) Flush() { s.flushWanted.Raise() }

// flushInBackground keeps a flush that blocks from holding up what needs none.
func (s *shard) flushInBackground() {
	for backToBack := false; ; backToBack = len(s.flushWanted) > 0 {
		select {
		case <-s.instance.ctx.Done():
			return
		case <-s.flushWanted:
		}
		if backToBack || s.crowded() {
			gather()
		}
		s.flushSince.Store(int64(clock.Now()))
		position, _ := s.store.Load().Sync() // a failure latches
		s.flushSince.Store(0)
		s.step(func() { s.driver.Flushed(position) })
	}
}

// gather lets whatever is waiting for this CPU run first, in any process, so that one flush
// serves the writes that it brings. With a CPU to spare it returns at once.
func gather() {
	_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0) // it cannot fail
	runtime.Gosched()
}

func (s *shard) Wake() {
	if !s.leaveToPoller() {
		s.disk.work.Raise()
	}
}

func (s *shard) WakeAt(deadline time.Duration) {
	if deadline < s.armedFor {
		s.armedFor = deadline
		s.timer.Reset(deadline - time.Duration(s.stepSince.Load()))
	}
}

// keepTime runs the steps that no input brings about.
func (s *shard) keepTime() {
	defer s.timer.Stop()
	for {
		select {
		case <-s.instance.ctx.Done():
			return
		case <-s.timer.C:
			s.step(func() { s.armedFor = protocol.Never })
		case <-s.stepWanted:
			s.step(func() {})
		case <-s.disk.work:
			s.yield() // clients and peers go first
			s.step(func() {})
		}
	}
}

// yieldToCleaner holds up a peer's frames while the store is behind. A peer's writes cannot
// be refused, but slowing them keeps this node from running out of room and having to leave.
func (s *shard) yieldToCleaner(frames [][]byte) {
	st := s.store.Load()
	if st == nil || !st.Behind() {
		return
	}
	var pause time.Duration
	for _, frame := range frames {
		pause += time.Duration(len(frame)) * yieldPerByte
	}
	for pause = min(pause, longestYield, s.instance.node.config.Lease/2); pause >= time.Millisecond && st.Behind(); pause -= time.Millisecond {
		time.Sleep(time.Millisecond)
	}
}
