package transport

import "sync/atomic"

// Stats count the work of all of a transport's links.
type Stats struct {
	Sends            uint64 // work requests, or write system calls
	Doorbells        uint64
	CgoCalls         uint64
	Sleeps           uint64 // waits for a completion that the kernel has to end
	WindowBytes      uint64 // of the peers' receive buffers that the sends took
	ReceiverNotReady uint64
	BytesSent        uint64
	BytesReceived    uint64
}

// Counters are the Stats of some links.
type Counters struct {
	Sends, Doorbells, CgoCalls, Sleeps, WindowBytes, BytesSent, BytesReceived atomic.Uint64

	_ [72]byte
}

// Tally hands its Counters to links in turn, so that shards seldom share a cache line.
type Tally struct {
	all  [64]Counters
	next atomic.Uint32
}

// Take returns those for a new link.
func (t *Tally) Take() *Counters { return &t.all[t.next.Add(1)%uint32(len(t.all))] }

// Stats adds them up.
func (t *Tally) Stats() (s Stats) {
	for i := range t.all {
		c := &t.all[i]
		s.Sends += c.Sends.Load()
		s.Doorbells += c.Doorbells.Load()
		s.CgoCalls += c.CgoCalls.Load()
		s.Sleeps += c.Sleeps.Load()
		s.WindowBytes += c.WindowBytes.Load()
		s.BytesSent += c.BytesSent.Load()
		s.BytesReceived += c.BytesReceived.Load()
	}
	return s
}

func (c *Counters) sent(bytes int) {
	c.Sends.Add(1)
	c.BytesSent.Add(uint64(bytes))
}
