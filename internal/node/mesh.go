package node

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/healkv/heal/internal/clock"
	"github.com/healkv/heal/internal/membership"
	"github.com/healkv/heal/internal/peer"
	"github.com/healkv/heal/internal/transport"
)

const (
	// receiveFrames is the most frames of one link that one step takes.
	receiveFrames   = 64
	greetingTimeout = 10 * time.Second
)

// greeting is a link's first frame each way. It proves that the transport itself
// works, which a handshake over TCP does not.
var greeting = []byte{0}

// mesh is an instance's links to other nodes: two for each shard and peer. The newcomer
// dials, so that its links work before any write has to wait for them.
type mesh struct {
	instance *instance

	mutex      sync.Mutex
	closed     bool
	remotes    map[remoteID]*remote
	membership *membership.Membership
}

type remoteID struct {
	node uint8
	boot uint64
}

// remote is one process of another node.
type remote struct {
	remoteID
	lanes []lane
	// ctx ends when the process is of no more interest.
	ctx         context.Context
	drop        context.CancelFunc
	stopDialing context.CancelFunc // nil unless this side dials
	users       int                // links being served
}

// lane is the place of one link.
type lane struct {
	shard   int
	purpose peer.Purpose
	link    atomic.Pointer[liveLink]
}

type liveLink struct {
	transport.Link
	ended chan struct{}
	// pollable is nil unless a poller may stand in for the link's goroutine. Whichever receives holds the mutex.
	pollable  transport.PollableLink
	receiving sync.Mutex
}

func newMesh(in *instance) *mesh { return &mesh{instance: in, remotes: map[remoteID]*remote{}} }

func (r *remote) lane(shard int, purpose peer.Purpose) *lane { return &r.lanes[2*shard+int(purpose)] }

func (m *mesh) remote(id remoteID) *remote {
	r := m.remotes[id]
	if r == nil {
		r = &remote{remoteID: id, lanes: make([]lane, 2*len(m.instance.shards))}
		r.ctx, r.drop = context.WithCancel(m.instance.ctx)
		for i := range r.lanes {
			r.lanes[i].shard, r.lanes[i].purpose = i/2, peer.Purpose(i%2)
		}
		m.remotes[id] = r
	}
	return r
}

// follow dials the participants that are senior to self, which may be nil, and drops those that are gone.
func (m *mesh) follow(next *membership.Membership, self *membership.Participant) {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	for id, r := range m.remotes {
		if m.takesPart(id) && next.Process(id.node, id.boot) == nil {
			r.drop()
			delete(m.remotes, id)
		}
	}
	m.membership = next
	for _, p := range next.Participants {
		if p.ID == m.instance.node.id() {
			continue
		}
		r := m.remote(remoteID{p.ID, p.Boot})
		dials := self == nil || self.Incarnation > p.Incarnation || self.Incarnation == p.Incarnation && self.ID > p.ID
		switch {
		case dials && r.stopDialing == nil && p.Address != "":
			var ctx context.Context
			ctx, r.stopDialing = context.WithCancel(r.ctx)
			for i := range r.lanes {
				m.instance.tasks.Go(func() { m.dial(ctx, r, &r.lanes[i], p.Address) })
			}
		case !dials && r.stopDialing != nil:
			r.stopDialing()
			r.stopDialing = nil
		}
	}
}

func (m *mesh) takesPart(id remoteID) bool {
	return m.membership != nil && m.membership.Process(id.node, id.boot) != nil
}

// participants returns the other participants, as of the last follow.
func (m *mesh) participants() []*remote {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	var remotes []*remote
	for id, r := range m.remotes {
		if m.takesPart(id) {
			remotes = append(remotes, r)
		}
	}
	return remotes
}

// reaches returns the participants to which every link works.
func (m *mesh) reaches() membership.Set {
	var ids membership.Set
	for _, r := range m.participants() {
		ids.Add(r.node)
		for i := range r.lanes {
			if r.lanes[i].link.Load() == nil {
				ids.Remove(r.node)
			}
		}
	}
	return ids
}

func (m *mesh) dial(ctx context.Context, r *remote, lane *lane, address string) {
	hello := m.instance.hello
	hello.ToRole, hello.ToID, hello.Purpose, hello.Shard = peer.RoleNode, r.node, lane.purpose, uint16(lane.shard)
	for pause := firstRedialPause; ; pause = min(2*pause, lastRedialPause) {
		if existing := lane.link.Load(); existing != nil {
			<-existing.ended
		} else if conn, err := m.instance.node.network.Dial(ctx, address, hello); err != nil {
			m.instance.node.log.Debug().Err(err).Uint8("peer", r.node).Msg("cannot connect")
		} else if conn.Remote.Boot != r.boot {
			_ = conn.Close() // a later process has its address
			return
		} else if m.serve(conn, r, lane) {
			pause = firstRedialPause
		}
		if clock.Sleep(ctx, pause) != nil {
			return
		}
	}
}

// accept serves a connection that another node dialled.
func (m *mesh) accept(conn *peer.Conn) {
	hello := conn.Remote
	if hello.Role != peer.RoleNode || hello.Purpose > peer.Bulk || int(hello.Shard) >= len(m.instance.shards) {
		conn.Refuse("this address is a node's, not a CM's: check `peer` in the configuration")
		return
	}
	m.mutex.Lock()
	if m.closed {
		m.mutex.Unlock()
		_ = conn.Close()
		return
	}
	r := m.remote(remoteID{hello.ID, hello.Boot})
	r.users++
	m.instance.tasks.Add(1)
	m.mutex.Unlock()
	defer m.instance.tasks.Done()

	m.serve(conn, r, r.lane(int(hello.Shard), hello.Purpose))

	m.mutex.Lock()
	defer m.mutex.Unlock()
	r.users--
	if r.users == 0 && m.remotes[r.remoteID] == r && !m.takesPart(r.remoteID) {
		r.drop()
		delete(m.remotes, r.remoteID)
	}
}

// serve feeds a link's frames to its shard until it ends, and reports whether it ever worked.
func (m *mesh) serve(conn *peer.Conn, r *remote, lane *lane) bool {
	link, err := conn.Link()
	if err != nil {
		m.instance.warnOfLink(err, fmt.Sprintf("cannot make a link to node %d", r.node))
		return false
	}
	defer transport.Hangup(link)
	hangUp := func() { _ = link.Close() }
	defer context.AfterFunc(r.ctx, hangUp)()
	frames := make([][]byte, receiveFrames)
	timeout := time.AfterFunc(greetingTimeout, hangUp)
	err = link.Send(greeting)
	if err == nil {
		_, err = link.Receive(frames[:1])
	}
	timeout.Stop()
	if err != nil {
		m.instance.warnOfLink(err, fmt.Sprintf("a new link to node %d carries nothing", r.node))
		return false
	}

	live := &liveLink{Link: link, ended: make(chan struct{}), pollable: pollable(link, lane.purpose)}
	if earlier := lane.link.Swap(live); earlier != nil {
		_ = earlier.Close()
	}
	shard := m.instance.shards[lane.shard]
	shard.step(func() { shard.driver.Reconnected(r.node) })
	m.instance.changed.Raise()
	err = shard.feed(live, lane.purpose, frames)
	m.instance.node.log.Debug().Err(err).Uint8("peer", r.node).Stringer("purpose", lane.purpose).Msg("a link ended")
	lane.link.CompareAndSwap(live, nil)
	close(live.ended)
	m.instance.changed.Raise()
	return true
}

// close refuses further connections. The links end with the instance's context.
func (m *mesh) close() {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	m.closed = true
}
