package sim

import (
	"slices"
	"time"

	"github.com/healkv/heal/internal/membership"
)

// manager is the CM: its state on disk, and the core of whichever process is elected.
type manager struct {
	w *world
	// core is nil between two terms.
	core        *membership.Manager
	clockOffset time.Duration
	pausedUntil time.Duration
	// stored is lost with the directory. latest is not, and only the checks look at it.
	stored, latest *membership.Membership
	storing        *membership.Proposal
	connections    []*connection
	lostDirectory  bool
}

// connection carries one instance's reports and notices, in order, until it breaks.
type connection struct {
	instance *instance
	core     *membership.Manager
	broken   bool
	// replaced is set once the CM has a newer connection of the instance, and so reads this one no more.
	replaced bool
	reported bool
	told     membership.Notice
	up, down []func()
}

func (c *manager) start() {
	if c.core != nil {
		return
	}
	w := c.w
	config := membership.Config{
		MinReplicas: w.minReplicas, Heartbeat: heartbeat, Lease: lease, ColdStartWait: w.coldStartWait,
		LengthsInterval: w.lengthsInterval, Grace: lease,
	}
	for id := range w.founders {
		config.Configured.Add(uint8(id + 1))
	}
	for i := range config.NewCluster {
		config.NewCluster[i] = byte(1 + w.IntN(255))
	}
	w.logf("cm starts with %s", c.stored)
	c.clockOffset, c.pausedUntil = w.between(1, time.Hour)-w.now, 0
	core := membership.NewManager(config, c.stored, w.now+c.clockOffset)
	c.core = core
	var tick func()
	tick = func() {
		c.do(core, func() {
			c.decide()
			w.after(heartbeat/2, tick)
		})
	}
	tick()
}

// crash ends the term. A membership that was being stored may have been.
func (c *manager) crash() {
	c.w.logf("cm crashes")
	if c.storing != nil && c.w.oneIn(2) {
		c.store(c.storing)
	}
	for _, conn := range c.connections {
		conn.broken = true
	}
	c.core, c.storing, c.connections = nil, nil, nil
}

// do runs work in the given term, once that is not paused.
func (c *manager) do(core *membership.Manager, work func()) {
	switch {
	case c.core != core:
	case c.w.now < c.pausedUntil:
		c.w.after(c.pausedUntil-c.w.now+c.w.upTo(ms), func() { c.do(core, work) })
	default:
		core.SetTime(c.w.now + c.clockOffset)
		work()
	}
}

func (c *manager) decide() {
	if proposal := c.core.Decide(); proposal != nil {
		core := c.core
		c.storing = proposal
		c.w.after(c.w.upTo(2*c.w.flushTime), func() {
			c.do(core, func() {
				c.store(proposal)
				c.storing = nil
				core.Stored(proposal)
				c.decide()
			})
		})
	}
	for _, conn := range c.connections {
		c.notify(conn)
	}
}

func (c *manager) store(proposal *membership.Proposal) {
	w, next := c.w, proposal.Membership
	c.stored = proposal.State()
	if proposal.Reason == "" {
		w.logf("cm stores the lengths %v", proposal.Logs.Lengths)
		return
	}
	w.logf("cm stores %s (%s)", next, proposal.Reason)
	if last := c.latest; last != nil && next.Cluster == last.Cluster && next.Epoch <= last.Epoch {
		w.failf("epoch %d is stored after epoch %d", next.Epoch, last.Epoch)
	}
	c.latest = next
	w.sawProposal(proposal.Reason)
	w.sawDeaths(proposal)
	w.oracle.stored(proposal)
	w.ambush()
}

func (c *manager) notify(conn *connection) {
	if conn.broken || !conn.reported {
		return
	}
	in := conn.instance
	notice := c.core.Notice(in.machine.id, in.boot)
	if notice.Refusal != "" {
		c.w.failf("node %d is refused: %s", in.machine.id, notice.Refusal)
	}
	if notice.Membership == conn.told.Membership && notice.FullStop == conn.told.FullStop && notice.Died == conn.told.Died {
		return
	}
	conn.told = notice
	conn.down = append(conn.down, func() {
		if in.connection != conn {
			return
		}
		in.driver.Hear(notice)
		if !c.superseded(conn.down) {
			in.follow()
		}
	})
	c.carry(conn, theCM, in.machine.id, func() { in.do(func() { next(&conn.down) }) })
}

// sameMembership compares by value, since each term of the CM has its own copy.
func sameMembership(a, b *membership.Membership) bool {
	return a == b || a != nil && b != nil && a.Cluster == b.Cluster && a.Epoch == b.Epoch && a.Roster == b.Roster &&
		slices.Equal(a.Participants, b.Participants)
}

// superseded reports whether to skip a notice, as a node may that finds a later one behind it.
func (c *manager) superseded(behind []func()) bool {
	return len(behind) > 0 && c.w.stormy && c.w.oneIn(2)
}

// next runs the oldest message, so that their order holds however their arrivals are shuffled.
func next(queue *[]func()) {
	first := (*queue)[0]
	*queue = (*queue)[1:]
	first()
}

// carry never loses a message without breaking the connection.
func (c *manager) carry(conn *connection, from, to uint8, arrive func()) {
	w := c.w
	switch in := &w.network.links[from][to]; {
	case in.held:
		in.waiting = append(in.waiting, arrive)
	case in.drops():
		c.disconnect(conn)
	case w.stormy && w.oneIn(w.delayOneIn):
		w.after(w.upTo(2*lease), arrive)
	default:
		w.after(w.hop(), arrive)
	}
}

// connect returns nil if no CM can be reached.
func (c *manager) connect(in *instance) *connection {
	links, id := &c.w.network.links, in.machine.id
	if c.core == nil || links[id][theCM].drops() || links[theCM][id].drops() {
		return nil
	}
	if earlier := in.connection; earlier != nil {
		earlier.replaced = true
	}
	conn := &connection{instance: in, core: c.core}
	open := []*connection{conn}
	for _, other := range c.connections {
		if other.instance != in && !other.broken {
			open = append(open, other)
		}
	}
	c.connections = open
	return conn
}

// disconnect breaks a connection. The CM notices after what was on its way.
func (c *manager) disconnect(conn *connection) {
	if conn == nil || conn.broken {
		return
	}
	conn.broken = true
	in := conn.instance
	conn.up = append(conn.up, func() {
		if in.connection == conn || in.connection == nil || in.connection.broken {
			conn.core.Disconnected(in.machine.id, in.boot)
		}
	})
	c.w.after(c.w.hop()+c.w.upTo(lease), func() { c.do(conn.core, func() { next(&conn.up) }) })
}

func (c *manager) report(conn *connection, report membership.Report) {
	conn.up = append(conn.up, func() {
		if !conn.replaced {
			conn.reported = true
			conn.core.Report(report)
			c.decide()
		}
	})
	c.carry(conn, report.Node, theCM, func() { c.do(conn.core, func() { next(&conn.up) }) })
}

// beat takes a stamp to the CM and its grant back, in their encodings.
func (c *manager) beat(in *instance, beat membership.Beat) {
	core, id, cell := in.connection.core, in.machine.id, beat.Cell()
	c.w.transmit(id, theCM, func() {
		c.do(core, func() {
			grant, ok := core.Beat(id, membership.ReadBeat(&cell))
			if !ok {
				return
			}
			cell := grant.Cell()
			c.w.transmit(theCM, id, func() {
				if in := in.machine.instance; in != nil {
					in.do(func() { in.driver.Grant(membership.ReadGrant(&cell)) })
				}
			})
		})
	})
}
