package membership

// Changes to a cluster that is running.

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/healkv/heal/internal/view"
)

// dueAt returns when a participant may be removed, and why. The reason is empty if there is none.
func (m *Manager) dueAt(p *view.Participant) (time.Duration, string) {
	process := m.processOf(p)
	switch {
	case process.leaving() && p.Role == view.Member:
		// It still follows writes, so waiting stalls nobody, and shows whether all are stopping at once.
		return process.leavingAt + m.config.Lease/4, "left"
	case process.leaving():
		return process.leavingAt, "left"
	case process.condemned == p.Incarnation:
		return m.leaseOverAt(p), "was taken out"
	case m.gone(p):
		return max(m.silentAt(process), m.leaseOverAt(p)), "fell silent"
	}
	return 0, ""
}

// witnessed reports whether a member that stays was seen alive at or after when. Without
// one the whole cluster may be stopping, and all its members should get to restart it.
func (m *Manager) witnessed(when time.Duration) bool {
	for i := range m.state.Participants {
		p := &m.state.Participants[i]
		if _, reason := m.dueAt(p); reason == "" && p.Role == view.Member && !p.Unflushed && m.processOf(p).seenAt > when {
			return true
		}
	}
	return false
}

func (m *Manager) remove() *Proposal {
	m.condemn()
	var leaving view.Set
	var reasons []string
	for i := range m.state.Participants {
		p := &m.state.Participants[i]
		due, reason := m.dueAt(p)
		if reason != "" && m.now >= due && (p.Role == view.Shadow || m.witnessed(due)) {
			leaving.Add(p.ID)
			reasons = append(reasons, fmt.Sprintf("node %d %s", p.ID, reason))
		}
	}
	if leaving.Empty() {
		return nil
	}
	next := m.state.Next()
	next.Participants = slices.DeleteFunc(next.Participants, func(p view.Participant) bool { return leaving.Has(p.ID) })
	return &Proposal{next, strings.Join(reasons, "; ")}
}

// condemn stops the grants of participants that are alive but must go.
func (m *Manager) condemn() {
	pending := false
	for i := range m.state.Participants {
		p := &m.state.Participants[i]
		process := m.processOf(p)
		if p.Role != view.Shadow && !m.survivable(p) {
			process.condemned = 0 // the others died first
		} else if !m.state.Roster.Has(p.ID) {
			process.condemned = p.Incarnation
		}
		pending = pending || process.condemned == p.Incarnation
	}
	if victim := m.unreachable(); victim != nil && !pending {
		m.processOf(victim).condemned = victim.Incarnation
		m.ban(victim.ID)
	}
}

// survivable reports whether a live, durable member would remain without p and those condemned already.
func (m *Manager) survivable(p *view.Participant) bool {
	return slices.ContainsFunc(m.state.Participants, func(q view.Participant) bool {
		process := m.processOf(&q)
		return q.ID != p.ID && q.Role == view.Member && !q.Unflushed && m.alive(process) && !process.leaving() &&
			process.condemned != q.Incarnation
	})
}

// unreachable picks one of the participants that reach the CM but not each other:
// a shadow if there is one, else whoever is in the most such pairs.
func (m *Manager) unreachable() *view.Participant {
	var victim *view.Participant
	worst := 0
	for i := range m.state.Participants {
		p, pairs := &m.state.Participants[i], 0
		for j := range m.state.Participants {
			if q := &m.state.Participants[j]; m.complains(p, q) || m.complains(q, p) {
				pairs++
			}
		}
		if pairs > 0 && p.Role == view.Shadow {
			pairs += view.MaxNodes
		}
		if pairs > 0 && pairs >= worst && m.survivable(p) {
			victim, worst = p, pairs
		}
	}
	return victim
}

func (m *Manager) complains(p, about *view.Participant) bool {
	process := m.processOf(p)
	// Both must outlive the complaint by a lease, or one of them has merely died or been paused.
	proven := process.unreachableSince + m.config.Lease
	return process.unreachable.Has(about.ID) && process.seenAt > proven && m.processOf(about).seenAt > proven
}

// ban keeps a node out for a time that doubles, in case its links only seem to work.
type ban struct {
	node          uint8
	length, until time.Duration
}

const maxBanLeases = 256

func (m *Manager) ban(node uint8) {
	longest := maxBanLeases * m.config.Lease
	m.bans = slices.DeleteFunc(m.bans, func(b ban) bool { return m.now > b.until+longest })
	i := slices.IndexFunc(m.bans, func(b ban) bool { return b.node == node })
	if i < 0 {
		i, m.bans = len(m.bans), append(m.bans, ban{node: node, length: 2 * m.config.Lease})
	}
	b := &m.bans[i]
	b.length = min(2*b.length, longest)
	b.until = m.now + b.length
}

// caughtUp returns the participant's report if it asks for promotion.
func (m *Manager) caughtUp(p *view.Participant) *Report {
	process := m.processOf(p)
	if r := process.report; r != nil && r.Incarnation == p.Incarnation && r.Ready && !r.Leaving && process.condemned != p.Incarnation {
		return r
	}
	return nil
}

func (m *Manager) promote() *Proposal {
	for i := range m.state.Participants {
		p := &m.state.Participants[i]
		report := m.caughtUp(p)
		switch {
		case report == nil:
		case p.Role == view.Shadow && !m.state.With(view.Member).Empty():
			next := m.state.Next()
			q := &next.Participants[i]
			q.Role, q.Lineage, q.Unflushed = view.Member, q.Incarnation, !report.Flushed
			return &Proposal{next, fmt.Sprintf("node %d has caught up", p.ID)}
		case p.Unflushed && report.Flushed:
			next := m.state.Next()
			next.Participants[i].Unflushed = false
			return &Proposal{next, fmt.Sprintf("node %d has flushed its catch-up", p.ID)}
		}
	}
	return nil
}

// admit adds one shadow. One at a time, since each must reach all who are there before it.
func (m *Manager) admit() *Proposal {
	for id := range m.state.Roster.All() {
		if m.state.Find(id) != nil {
			continue
		}
		if p := m.candidate(id); p != nil && m.obstacle(p.report) == "" {
			next := m.state.Next()
			next.Participants = append(next.Participants, participant(p, view.Shadow, next.Epoch))
			return &Proposal{next, fmt.Sprintf("node %d joins as a shadow", id)}
		}
	}
	return nil
}

func participant(p *process, role view.Role, incarnation uint32) view.Participant {
	return view.Participant{ID: p.node, Role: role, Incarnation: incarnation, Boot: p.boot, Address: p.report.Address}
}

// obstacle says what keeps a node from joining as a shadow, if anything.
func (m *Manager) obstacle(r *Report) string {
	switch unreached := m.state.IDs().Without(r.Reaches); {
	case !m.state.Roster.Has(r.Node):
		return fmt.Sprintf("node %d is not on the roster (%v): run `heal member add --id %d`", r.Node, m.state.Roster, r.Node)
	case m.state.Find(r.Node) != nil:
		return fmt.Sprintf("waiting for the earlier process of node %d to be removed", r.Node)
	case m.state.With(view.Member).Empty():
		return fmt.Sprintf("waiting for %v to restart the cluster", m.state.With(view.Restarting))
	case !unreached.Empty():
		return fmt.Sprintf("waiting for a connection to %v", unreached)
	case slices.ContainsFunc(m.bans, func(b ban) bool { return b.node == r.Node && m.now < b.until }):
		return "waiting a while, since it was removed for not reaching a peer"
	}
	return ""
}
