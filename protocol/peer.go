package protocol

import (
	"time"

	"github.com/healkv/heal/internal/membership"
)

const (
	// A frame is closed once it is this long, so one largest record still fits a link's frame.
	frameBytes = 60 << 10
	// An outbox that a burst grew past this is given back.
	outboxKeptBytes = 4 << 20
)

// peer is another participant of the current epoch.
type peer struct {
	id uint8
	// sent and received number this epoch's frames.
	sent, received uint64
	// met is set once the peer is known to have reached this epoch.
	met bool

	outbox    []byte
	frameEnds []int // of the closed frames in outbox

	// A suspect has left something unanswered, and has answered nothing since.
	suspect      bool
	suspectSince time.Duration
	ping         timeout
}

func (c *Core) peer(id uint8) *peer {
	for i := range c.peers {
		if c.peers[i].id == id {
			return &c.peers[i]
		}
	}
	return nil
}

func (p *peer) frameStart() int {
	if len(p.frameEnds) == 0 {
		return 0
	}
	return p.frameEnds[len(p.frameEnds)-1]
}

func (c *Core) send(p *peer, m *message) {
	start := p.frameStart()
	if len(p.outbox) == start {
		p.sent++
		p.outbox = header{c.membership.Epoch, c.config.Node, p.sent}.append(p.outbox)
	}
	p.outbox = m.append(p.outbox)
	if len(p.outbox)-start >= frameBytes {
		p.frameEnds = append(p.frameEnds, len(p.outbox))
	}
	c.counters.Messages++
}

func (c *Core) sendTo(ids membership.Set, m *message) {
	for i := range c.peers {
		if p := &c.peers[i]; ids.Has(p.id) {
			c.send(p, m)
		}
	}
}

// takeFrames empties the outbox into frames, whose bytes hold until the next send.
func (p *peer) takeFrames(frames []Frame) []Frame {
	if len(p.outbox) > p.frameStart() {
		p.frameEnds = append(p.frameEnds, len(p.outbox))
	}
	start := 0
	for _, end := range p.frameEnds {
		frames = append(frames, Frame{To: p.id, Bytes: p.outbox[start:end]})
		start = end
	}
	p.outbox, p.frameEnds = p.outbox[:0], p.frameEnds[:0]
	if cap(p.outbox) > outboxKeptBytes && start < outboxKeptBytes/16 {
		p.outbox = nil
	}
	return frames
}

// Suspect notes that the nodes left something unanswered, and pings them until they answer.
func (c *Core) Suspect(ids membership.Set) {
	for i := range c.peers {
		if p := &c.peers[i]; ids.Has(p.id) && !p.suspect {
			p.suspect, p.suspectSince = true, c.now
			c.send(p, &message{kind: roundMessage, round: pingRound})
			c.arm(&p.ping)
		}
	}
}

// Unreachable returns the peers that have answered nothing for too long.
func (c *Core) Unreachable() membership.Set {
	var ids membership.Set
	for i := range c.peers {
		if p := &c.peers[i]; p.suspect && c.now-p.suspectSince >= c.config.UnreachableAfter {
			ids.Add(p.id)
		}
	}
	return ids
}
