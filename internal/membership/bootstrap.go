package membership

// A CM without state founds a cluster, or rebuilds the state from the nodes.

import (
	"fmt"
	"slices"

	"github.com/healkv/heal/internal/view"
)

// rebuildEpochs is skipped by a rebuilt state, to pass any epoch that the lost one
// had stored and no node remembers.
const rebuildEpochs = 1 << 12

// outdated reports whether a node knows a later epoch, as after the CM's directory was restored from a copy.
func (m *Manager) outdated() bool {
	return slices.ContainsFunc(m.processes, func(p *process) bool {
		return p.connected && p.report.Known != nil && p.report.Known.Cluster == m.state.Cluster && p.report.Known.Epoch > m.state.Epoch
	})
}

func (m *Manager) bootstrap() *Proposal {
	var latest *view.Membership
	var stamped *Report
	var present view.Set
	for _, p := range m.processes {
		if !m.present(p) {
			continue
		}
		present.Add(p.node)
		r := p.report
		if r.Known != nil && (latest == nil || r.Known.Epoch > latest.Epoch) {
			latest = r.Known
		}
		switch {
		case r.Cluster.IsZero():
		case stamped != nil && stamped.Cluster != r.Cluster:
			m.waiting = fmt.Sprintf("the CM has no state, and the directory of node %d belongs to cluster %v but that of node %d to cluster %v: "+
				"stop the node with the wrong directory", stamped.Node, stamped.Cluster, r.Node, r.Cluster)
			return nil
		default:
			stamped = r
		}
	}
	if latest != nil {
		return m.rebuild(latest, present)
	}
	if missing := m.config.Configured.Without(present); !missing.Empty() {
		m.waiting = fmt.Sprintf("the CM has no state yet, and needs to see every node first: waiting for %v", missing)
		return nil
	}
	next := &view.Membership{Cluster: m.config.NewCluster, Epoch: 1, Roster: m.config.Configured}
	if stamped != nil {
		next.Cluster, next.Epoch = stamped.Cluster, rebuildEpochs
	}
	for id := range next.Roster.All() {
		process := m.candidate(id)
		if process == nil {
			return nil
		}
		next.Participants = append(next.Participants, participant(process, view.Restarting, next.Epoch))
	}
	return &Proposal{next, fmt.Sprintf("%v found a new cluster", next.Roster)}
}

func (m *Manager) rebuild(latest *view.Membership, present view.Set) *Proposal {
	next := latest.Next()
	next.Epoch += rebuildEpochs
	// If every participant is still running this epoch, no later one has done anything.
	running := true
	for i := range next.Participants {
		p := &next.Participants[i]
		if process := m.processOf(p); m.present(process) {
			p.Address = process.report.Address
		} else {
			running = false
		}
	}
	missing := latest.Roster.Without(present)
	if running || missing.Empty() {
		return &Proposal{next, fmt.Sprintf("the state was rebuilt from %v", present)}
	}
	if m.forced != 0 && m.now >= m.started+m.span() {
		return m.forceStart(next)
	}
	m.waiting = fmt.Sprintf("the CM lost its state and rebuilds it from every node: waiting for %v", missing)
	return nil
}
