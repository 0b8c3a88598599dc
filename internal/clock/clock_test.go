package clock

import (
	"testing"
	"time"
)

func TestNowIsPositiveAndFollowsTheMonotonicClock(t *testing.T) {
	outer := time.Now()
	first := Now()
	time.Sleep(10 * time.Millisecond)
	passed := Now() - first
	if first <= 0 || passed < 10*time.Millisecond || passed > time.Since(outer)+time.Second {
		t.Errorf("Now was %v, and then moved by %v in %v", first, passed, time.Since(outer))
	}
}

func TestOnlyASuspendCounts(t *testing.T) {
	machine, calls := 5*time.Minute, 0
	s := suspends{before: int64(machine), asleep: func() int64 { calls++; return int64(machine) }}
	var moved time.Duration
	for _, step := range []struct {
		what         string
		wall, sleeps time.Duration
		slept        time.Duration
		calls        int
	}{
		{what: "jitter", wall: 100 * time.Microsecond},
		{what: "the wall clock jumps ahead", wall: time.Hour, calls: 1},
		{what: "nothing"},
		{what: "the wall clock jumps back", wall: -2 * time.Hour, calls: 1},
		{what: "a suspend", sleeps: time.Minute, slept: time.Minute, calls: 1},
		{what: "nothing", slept: time.Minute},
		{what: "a suspend too short to notice", sleeps: 300 * time.Microsecond, slept: time.Minute},
		{what: "another, which adds up", sleeps: 300 * time.Microsecond, slept: time.Minute + 600*time.Microsecond, calls: 1},
		{what: "a reading that is too low", sleeps: -time.Second, slept: time.Minute + 600*time.Microsecond, calls: 1},
	} {
		machine, moved, calls = machine+step.sleeps, moved+step.wall+step.sleeps, 0
		if slept := time.Duration(s.total(int64(moved))); slept != step.slept || calls != step.calls {
			t.Errorf("%s: slept %v with %d calls to the kernel, not %v with %d", step.what, slept, calls, step.slept, step.calls)
		}
	}
}

func BenchmarkNow(b *testing.B) {
	for b.Loop() {
		Now()
	}
}
