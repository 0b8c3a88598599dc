package node

// On verbs, sleeping on a link costs three system calls. So the goroutine of a link that is busy becomes its
// shard's poller: it looks at all the shard's links and at its inbox in turn, and runs every step, while the other
// links' goroutines and the clients stand by. It gives up once there has been nothing to do for a while.

import (
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/healkv/heal/internal/clock"
	"github.com/healkv/heal/internal/peer"
	"github.com/healkv/heal/internal/transport"
)

const (
	// A poller is idle for at most so many of its steps' time. That is at least leastPollIdle, and at most a part of the lease.
	idleSteps     = 8
	leastPollIdle = 50 * time.Microsecond
	idleLeasePart = 50
)

// newPollers has a place for each shard that may poll. Each takes a core, and its clients need one too.
func newPollers() chan struct{} {
	cores := runtime.GOMAXPROCS(0)
	if cores < 4 {
		cores = 0
	}
	return make(chan struct{}, cores/2)
}

// polling is a shard's part.
type polling struct {
	// pollMutex is held by the poller. To stand by is to wait for it.
	pollMutex sync.Mutex
	// polled changes only under inboxMutex.
	polled      atomic.Bool
	polledSteps atomic.Uint64
}

// pace follows how a link's goroutine spends its time.
type pace struct{ waiting, working, longestIdle time.Duration }

func (p *pace) note(waited, worked time.Duration) {
	p.waiting += (min(waited, 4*p.longestIdle) - p.waiting) / 8
	p.working += (worked - p.working) / 8
}

func (p *pace) patience() time.Duration {
	return min(max(idleSteps*p.working, leastPollIdle), p.longestIdle)
}

// pollOrStandBy is for a link's goroutine between two calls of Receive.
func (s *shard) pollOrStandBy(p *pace, frames [][]byte) {
	// A lone request is answered sooner by a goroutine that gives way to the client's.
	if p.waiting > p.patience() || s.held.Load() == 1 && !s.polled.Load() || !s.pollMutex.TryLock() {
		s.pollMutex.Lock()
	} else {
		s.poll(p, frames)
	}
	s.pollMutex.Unlock()
}

func (s *shard) poll(p *pace, frames [][]byte) {
	select {
	case s.instance.node.pollers <- struct{}{}:
		defer func() { <-s.instance.node.pollers }()
	default:
		return
	}
	s.setPolled(true)
	// A turn ends after a lease, so that those who stand by can see to links that have been replaced.
	began, turn := clock.Now(), s.instance.node.config.Lease
	for now, last, fit := began, began, true; fit && now-last < p.patience() && now-began < turn; now = clock.Now() {
		var stepped bool
		stepped, fit = s.pollOnce(frames)
		if stepped {
			last = clock.Now()
			p.note(0, last-now)
		}
	}
	s.setPolled(false)
	if s.claimed.Load() {
		s.step(func() {})
	}
}

func (s *shard) setPolled(polled bool) {
	s.inboxMutex.Lock()
	defer s.inboxMutex.Unlock()
	s.polled.Store(polled)
}

// leaveToPoller reports whether a poller will run a step.
func (s *shard) leaveToPoller() bool {
	if !s.polled.Load() {
		return false
	}
	s.inboxMutex.Lock()
	defer s.inboxMutex.Unlock()
	polled := s.polled.Load()
	if polled {
		s.claimed.Store(true)
	}
	return polled
}

// pollOnce makes one step of all input that there is. Whatever is unusual it leaves to the links' own goroutines.
func (s *shard) pollOnce(frames [][]byte) (stepped, fit bool) {
	begin := func() {
		if !stepped {
			s.mutex.Lock()
			s.begin()
			stepped = true
		}
	}
	st := s.store.Load()
	fit = st != nil && !st.Behind() && s.instance.ctx.Err() == nil
	for _, r := range *s.remotes.Load() {
		live := r.lane(s.index, peer.Messages).link.Load()
		if live == nil || live.pollable == nil || !live.receiving.TryLock() {
			continue
		}
		count, err := live.pollable.Poll(frames)
		if count > 0 {
			begin()
			err = s.apply(frames[:count], peer.Messages)
		}
		live.receiving.Unlock()
		if err != nil {
			_, fit = live.Close(), false
		}
	}
	if s.claimed.Load() {
		begin()
	}
	if stepped {
		s.end()
		s.mutex.Unlock()
		s.polledSteps.Add(1)
	}
	return stepped, fit
}

// feed passes a link's frames to the shard until it ends, and leaves live.receiving locked.
func (s *shard) feed(live *liveLink, purpose peer.Purpose, frames [][]byte) error {
	p := pace{longestIdle: s.instance.node.config.Lease / idleLeasePart}
	p.waiting = 4 * p.longestIdle
	for mayPoll := live.pollable != nil && cap(s.instance.node.pollers) > 0; ; {
		live.receiving.Lock()
		var began, received time.Duration
		if mayPoll {
			began = clock.Now()
		}
		count, err := live.Receive(frames)
		if mayPoll {
			received = clock.Now()
		}
		if err == nil {
			err = s.receive(frames[:count], purpose)
		}
		if err != nil {
			return err
		}
		live.receiving.Unlock()
		if mayPoll {
			p.note(received-began, clock.Now()-received)
			s.pollOrStandBy(&p, frames)
		}
	}
}

func pollable(link transport.Link, purpose peer.Purpose) transport.PollableLink {
	if p, ok := link.(transport.PollableLink); ok && purpose == peer.Messages {
		return p
	}
	return nil
}
