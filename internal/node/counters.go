package node

import (
	"math"
	"sync"
	"sync/atomic"

	"github.com/healkv/heal/internal/kv"
)

// counters is a node's work over all its instances, for Info.
type counters struct {
	// Sessions share these in turn, so that readers on different cores do not share a cache line.
	reads [16]struct {
		atomic.Uint64
		_ [56]byte
	}
	sessions atomic.Uint32

	mutex sync.Mutex
	// past has the work of the instances up to lastEnded.
	past      work
	lastEnded *instance
}

type work struct {
	kv.Counters
	mended, levelled, comparisons uint64
}

func (c *counters) readCounter(session uint32) *atomic.Uint64 {
	return &c.reads[session%uint32(len(c.reads))].Uint64
}

func (c *counters) ended(in *instance) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	in.count(&c.past)
	c.lastEnded = in
}

func (in *instance) count(c *work) {
	comparisons := uint64(math.MaxUint64) // one counts when every shard has made it
	for _, s := range in.shards {
		summary := s.summarize()
		c.Writes += summary.Counters.Writes
		c.Resends += summary.Counters.Resends
		c.Replays += summary.Counters.Replays
		c.RMWRetries += summary.Counters.Retries
		c.MessagesSent += summary.Counters.Messages
		c.Flushes += summary.Flushes
		c.Steps, c.PolledSteps, c.Yields = c.Steps+s.steps.Load(), c.PolledSteps+s.polledSteps.Load(), c.Yields+s.yields.Load()
		c.mended += summary.Repairs.Mended
		c.levelled += summary.Repairs.Levelled
		comparisons = min(comparisons, summary.Repairs.Comparisons)
	}
	c.comparisons += comparisons
}

func (c *counters) describe(current *instance, info *kv.Info) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	totals := c.past
	if current != c.lastEnded {
		current.count(&totals)
	}
	for i := range c.reads {
		totals.Reads += c.reads[i].Load()
	}
	info.Counters = totals.Counters
	info.Repairs.Mended, info.Repairs.Levelled, info.Repairs.Comparisons = totals.mended, totals.levelled, totals.comparisons
}
