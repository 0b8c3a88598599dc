package cm

// The number of shards, where the configuration leaves it open. The CM takes it from its state, or else from the
// first node that has one. If no node has, the cluster is new, and gets the least that its nodes offer.

import (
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

	mutex  sync.Mutex
	count  int // config.AutoShards until it is known
	offers map[uint8]int
}

// newShardChoice fails if the stored state contradicts the number that the CM was given.
func newShardChoice(configured membership.Set, given int, state *membership.Membership) (*shardChoice, error) {
	c := &shardChoice{configured: configured, count: given, offers: map[uint8]int{}}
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
	if c.count == config.AutoShards {
		c.count = count
	}
	return c.count == count && count != config.AutoShards
}

func (c *shardChoice) offer(node uint8, count int) peer.ShardsAnswer {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.count == config.AutoShards && c.configured.Has(node) {
		c.offers[node] = min(count, config.MaxShards)
		if c.missing().Empty() {
			c.count = slices.Min(slices.Collect(maps.Values(c.offers)))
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
	_ = peer.Channel[peer.ShardsAnswer, struct{}]{Link: link}.Put(t.shards.offer(conn.Remote.ID, conn.Remote.OfferedShards))
}
