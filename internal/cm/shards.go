package cm

// The number of shards, where the configuration leaves it open. The CM takes it from its state, or else from the first
// node that has the cluster's data. If no node has, it waits for all, and takes the least that they offer.

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/healkv/heal/internal/clock"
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
		return nil, fmt.Errorf("the CM's state does not fit the configuration: it has shards = %d, but the configuration has shards = %d: "+
			"set it back, as it is fixed when a cluster is founded, or back up and restore into a new cluster", state.Shards, given)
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
			c.takeOffers()
		}
	}
	return peer.ShardsAnswer{Shards: c.count, Waiting: c.waitingLocked()}
}

// takeOffers needs the mutex, and an offer.
func (c *shardChoice) takeOffers() {
	c.decide(cmp.Or(c.fixed, slices.Min(slices.Collect(maps.Values(c.offers)))))
}

// force reports whether node waits for the number. If so, commit decides it without the nodes that are missing.
func (c *shardChoice) force(node uint8, commit bool) bool {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	_, offered := c.offers[node]
	if c.count != config.AutoShards || !offered {
		return false
	}
	if commit {
		c.takeOffers()
	}
	return true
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

// forceShards lets a forced start go on from a node that waits for the number, and which the manager has therefore
// not heard. Without commit it changes nothing, and returns the loss in the manager's place.
func (t *term) forceShards(command Command, patience time.Duration) (loss string) {
	if !t.shards.force(command.Node, false) {
		return ""
	}
	check := func() error {
		_, err := t.managerNow().ForceStart(command.Node, false)
		return err
	}
	// Nodes that have the cluster's data get the time to find a new CM, and to tell it the number.
	t.await(max(0, t.graceEnds-clock.Now()), func() bool { return t.shards.get() != config.AutoShards })
	t.mutex.Lock()
	running := errors.Is(check(), membership.ErrRunning)
	t.mutex.Unlock()
	if running || !t.shards.force(command.Node, command.Commit) {
		return ""
	}
	if command.Commit {
		t.await(patience, func() bool { return check() == nil })
		return ""
	}
	return fmt.Sprintf("node %d has no data, so the cluster starts empty, with a number of shards that suits the nodes that run\n  "+
		"no node that has data has been heard; one that comes later is refused, or keeps a copy of it under kept/", command.Node)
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
