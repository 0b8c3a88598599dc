package cm

// The number of shards, where the configuration leaves it open. The CM takes it from its state, or else from the first
// node that has the cluster's data. If no node has, it waits for all, and takes the least that they offer.

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/healkv/heal/internal/config"
	"github.com/healkv/heal/internal/membership"
	"github.com/healkv/heal/internal/peer"
	"github.com/healkv/heal/internal/transport"
)

type shardChoice struct {
	configured membership.Set
	// decided is closed once the number is known.
	decided chan struct{}

	mutex  sync.Mutex
	count  int // config.AutoShards until it is known
	offers map[uint8]int
	// fixed is the number of a node without data that can take no other, or 0.
	fixed int
}

// newShardChoice fails if the stored state contradicts the number that the CM was given.
func newShardChoice(configured membership.Set, given int, state *membership.Membership) (*shardChoice, error) {
	c := &shardChoice{configured: configured, decided: make(chan struct{}), offers: map[uint8]int{}}
	c.decide(given)
	if state != nil && state.Shards != 0 && !c.agree(state.Shards) {
		return nil, fmt.Errorf("%w: it has shards = %d, but the configuration has shards = %d: set it back, as it is fixed "+
			"when a cluster is founded, or back up and restore into a new cluster", errUnreadableState, state.Shards, given)
	}
	return c, nil
}

func (c *shardChoice) get() int {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	return c.count
}

// agree reports whether count is the number, which it becomes if there was none.
func (c *shardChoice) agree(count int) bool {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	c.decide(count)
	return c.count == count && count != config.AutoShards
}

// decide needs the mutex.
func (c *shardChoice) decide(count int) {
	if c.count == config.AutoShards && count != config.AutoShards {
		c.count = count
		close(c.decided)
	}
}

func (c *shardChoice) offer(node uint8, count int, fixed bool) peer.ShardsAnswer {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.count == config.AutoShards && c.configured.Has(node) {
		c.offers[node] = min(count, config.MaxShards)
		if fixed {
			c.fixed = count
		}
		if c.missing().Empty() {
			c.decide(cmp.Or(c.fixed, slices.Min(slices.Collect(maps.Values(c.offers)))))
		}
	}
	return peer.ShardsAnswer{Shards: c.count, Waiting: c.waitingLocked()}
}

func (c *shardChoice) missing() membership.Set {
	return c.configured.Without(membership.SetOf(slices.Collect(maps.Keys(c.offers))...))
}

// waiting is "" once the number is known.
func (c *shardChoice) waiting() string {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	return c.waitingLocked()
}

func (c *shardChoice) waitingLocked() string {
	if c.count != config.AutoShards {
		return ""
	}
	return membership.WaitingForAll(c.missing())
}

// serveOffer leaves any failure for the node to notice, which asks again.
func (t *term) serveOffer(conn *peer.Conn) {
	link, err := conn.Link()
	if err != nil {
		return
	}
	defer transport.Hangup(link)
	_ = peer.Channel[peer.ShardsAnswer, struct{}]{Link: link}.Put(t.shards.offer(conn.Remote.ID, conn.Remote.OfferedShards, false))
}

// vet reports whether the manager may hear a node that goes by so many shards. It waits if that is not known yet.
// A node that it turns away is told why when it calls again.
func (t *term) vet(report *membership.Report, count int) bool {
	switch state := t.mandate.state(); {
	case t.shards.get() != config.AutoShards:
	case report.LogStates == nil, state != nil && !report.Cluster.IsZero() && report.Cluster != state.Cluster:
		return true // the manager admits neither
	case report.Cluster.IsZero():
		t.shards.offer(report.Node, count, true)
		select {
		case <-t.shards.decided:
		case <-t.ctx.Done():
			return false
		}
	}
	return t.shards.agree(count)
}
