package membership

// Restarting a cluster in which no member is left running.

import (
	"fmt"
	"slices"

	"github.com/healkv/heal/internal/view"
)

// stopped reports whether it takes a cold start, or another, to go on.
func (m *Manager) stopped() bool {
	running, failed := false, false
	for i := range m.state.Participants {
		switch p := &m.state.Participants[i]; p.Role {
		case view.Member:
			running = running || !m.gone(p)
		case view.Restarting:
			running, failed = true, failed || m.gone(p) || m.processOf(p).leaving()
		case view.Shadow:
		}
	}
	return failed || !running
}

// survivor is a member of the last epoch that has come back.
type survivor struct {
	was     view.Participant
	process *process
}

func (m *Manager) coldStart() *Proposal {
	if m.forced != 0 {
		if proposal := m.forceStart(m.state); proposal != nil {
			return proposal
		}
	}
	var survivors []survivor
	var missing view.Set
	durable := 0
	for _, p := range m.state.Participants {
		if p.Role == view.Shadow {
			continue
		}
		if !p.Unflushed {
			durable++
		}
		process := m.processOf(&p)
		if p.Role != view.Restarting || !m.present(process) {
			process = m.candidate(p.ID)
		}
		if process != nil {
			survivors = append(survivors, survivor{p, process})
		} else if m.state.Roster.Has(p.ID) {
			missing.Add(p.ID)
		}
	}
	if len(survivors) == 0 {
		m.coldSince = 0
	} else if m.coldSince == 0 {
		m.coldSince = m.now
	}

	next := m.state.Next()
	next.Participants = nil
	var short view.Set
	for _, s := range survivors {
		if !s.intact(survivors) {
			short.Add(s.was.ID)
			continue
		}
		p := participant(s.process, view.Restarting, next.Epoch)
		p.Lineage = s.was.Lineage
		next.Participants = append(next.Participants, p)
	}
	enough := len(next.Participants) >= max(1, min(m.config.MinReplicas, durable))
	if !enough || !missing.Empty() && m.now < m.coldSince+m.config.ColdStartWait {
		m.waiting = coldStartObstacle(m.state.Epoch, missing, short, enough)
		return nil
	}
	m.coldSince = 0
	return &Proposal{next, fmt.Sprintf("cold start with %v", next.IDs())}
}

// intact reports whether every log is whole and holds all that it was announced to.
func (s survivor) intact(survivors []survivor) bool {
	for shard, standing := range s.process.report.Standings {
		if standing.Gap || standing.Lineage < s.was.Lineage {
			return false
		}
		for _, other := range survivors {
			standings := other.process.report.Standings
			if shard >= len(standings) || slices.ContainsFunc(standings[shard].Announced, func(a view.Announcement) bool {
				return a.Node == s.was.ID && !standing.Covers(a.Progress)
			}) {
				return false
			}
		}
	}
	return true
}

func coldStartObstacle(epoch uint32, missing, short view.Set, enough bool) string {
	text := fmt.Sprintf("no member is running, and only those of epoch %d may restart the cluster", epoch)
	if !missing.Empty() {
		text += fmt.Sprintf(": waiting for %v", missing)
	}
	if !short.Empty() {
		text += fmt.Sprintf("; %v came back with less data than it had", short)
	}
	if !enough {
		text += "; if that data is gone for good, see `heal member force-start`"
	}
	return text
}

// forceStart restarts from one node alone: two that may have diverged cannot be merged.
func (m *Manager) forceStart(last *view.Membership) *Proposal {
	process := m.candidate(m.forced)
	if process == nil {
		return nil
	}
	next := last.Next()
	next.Participants = []view.Participant{participant(process, view.Restarting, next.Epoch)}
	next.Roster.Add(m.forced)
	m.roster, m.forced = next.Roster, 0
	return &Proposal{next, fmt.Sprintf("the operator restarts the cluster from node %d", process.node)}
}

// finishColdStart promotes all survivors at once: none may serve while another still replays.
func (m *Manager) finishColdStart() *Proposal {
	restarting := m.state.With(view.Restarting)
	if restarting.Empty() {
		return nil
	}
	next := m.state.Next()
	for i := range next.Participants {
		p := &next.Participants[i]
		if report := m.caughtUp(p); report == nil || !report.Flushed {
			return nil
		}
		p.Role, p.Lineage = view.Member, p.Incarnation
	}
	return &Proposal{next, fmt.Sprintf("%v restarted the cluster", restarting)}
}
