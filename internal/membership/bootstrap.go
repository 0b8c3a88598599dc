package membership

// A CM without state founds a cluster, or rebuilds the state from the nodes.

import (
	"fmt"
	"slices"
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

// census is what a CM without state has heard.
type census struct {
	processes []*process
	// Neither the damaged, which have data, nor the empty can say which epoch they last saw.
	present, damaged, empty Set
}

func (m *Manager) takeCensus() (c census) {
	for _, p := range m.processes {
		if !m.present(p) {
			continue
		}
		c.processes = append(c.processes, p)
		c.present.Add(p.node)
		if !slices.ContainsFunc(p.report.LogStates, func(s LogState) bool { return !s.Gap || s.Epoch != 0 || s.Lineage != 0 }) {
			c.damaged.Add(p.node)
		} else if p.report.Cluster.IsZero() {
			c.empty.Add(p.node)
		}
	}
	return c
}

func (m *Manager) bootstrap() *Proposal {
	var latest *Membership
	var stamped *Report
	c := m.takeCensus()
	for _, p := range c.processes {
		r := p.report
		latest = later(latest, r.Known)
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
		return m.rebuild(latest, c)
	}
	next := &Membership{Cluster: m.config.NewCluster, Epoch: 1, Roster: m.config.Configured}
	if stamped != nil {
		next.Cluster, next.Epoch = stamped.Cluster, rebuildEpochs
	}
	if m.forced != 0 && m.now >= m.started+m.span() {
		return m.forceStart(next)
	}
	if missing := m.config.Configured.Without(c.present); !missing.Empty() {
		m.waiting = WaitingForAll(missing)
		return nil
	}
	if !c.damaged.Empty() {
		m.waiting = m.newestMayBeHidden(c, c.damaged)
		return nil
	}
	for id := range next.Roster.All() {
		process := m.candidate(id)
		if process == nil {
			return nil
		}
		next.Participants = append(next.Participants, participant(process, Restarting, next.Epoch))
	}
	return &Proposal{Membership: next, Reason: fmt.Sprintf("%v found a new cluster", next.Roster)}
}

// WaitingForAll is what a CM without state says while nodes are missing.
func WaitingForAll(missing Set) string {
	return fmt.Sprintf("the CM has no state yet, and needs to see every node first: waiting for %v; "+
		"start each [[node]] of the CM's file, or delete the unwanted ones from every file and restart all processes", missing)
}

func (m *Manager) rebuild(latest *Membership, c census) *Proposal {
	next := latest.Next()
	next.Epoch += rebuildEpochs
	// If every participant is still running this epoch, no later one has done anything. That does
	// not hold of an attempt at a cold start, since the next may have had other nodes altogether.
	running := latest.With(Restarting).Empty()
	for i := range next.Participants {
		p := &next.Participants[i]
		if process := m.processOf(p); m.present(process) {
			p.Address = process.report.Address
		} else {
			running = false
		}
	}
	nodes := latest.Roster.Union(latest.IDs())
	missing := nodes.Without(c.present)
	// So many nodes could have taken writes in a later epoch, which nobody else has heard of. While
	// a member still runs, an empty directory is taken for a new disk rather than for one not mounted.
	silent, logs := c.damaged, Logs{LastRemoval: next.Epoch}
	if !running && !m.anyRunning() {
		silent = silent.Union(c.empty.Intersect(nodes))
		logs.Rebuilt = &Rebuilt{From: latest.Epoch, To: next.Epoch}
	}
	if running || missing.Empty() && silent.Len() < m.config.MinReplicas {
		return &Proposal{Membership: next, Logs: logs, Reason: fmt.Sprintf("the state was rebuilt from %v", c.present)}
	}
	if m.forced != 0 && m.now >= m.started+m.span() {
		return m.forceStart(next)
	}
	if missing.Empty() {
		m.waiting = m.newestMayBeHidden(c, silent)
	} else {
		m.waiting = m.missingFromRebuild(c, missing)
	}
	return nil
}

// rebuildAgain takes the members from a log that was not there when the state was rebuilt, and is of a later epoch.
func (m *Manager) rebuildAgain() *Proposal {
	skipped := m.logs.Rebuilt
	if skipped == nil {
		return nil
	}
	c := m.takeCensus()
	var latest *Membership
	for _, p := range c.processes {
		if logged := p.report.Logged; logged != nil && logged.Cluster == m.state.Cluster && logged.Epoch > skipped.From && logged.Epoch < skipped.To {
			latest = later(latest, logged)
		}
	}
	if latest == nil || !latest.Roster.Union(latest.IDs()).Without(c.present).Empty() {
		return nil
	}
	next := latest.Next()
	next.Epoch, m.roster = m.state.Epoch+1, next.Roster
	logs := Logs{LastRemoval: next.Epoch, Rebuilt: &Rebuilt{From: latest.Epoch, To: skipped.To}}
	return &Proposal{Membership: next, Logs: logs, Reason: fmt.Sprintf("the state was rebuilt again, from a log of epoch %d", latest.Epoch)}
}
