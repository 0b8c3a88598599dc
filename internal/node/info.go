package node

import (
	"slices"

	"github.com/healkv/heal/internal/clock"
	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/telemetry"
)

// Info implements kv.Backend. It waits for no step and no flush.
func (n *Node) Info() kv.Info {
	info := kv.Info{
		Version: telemetry.Version(), Cluster: n.config.Name, Node: n.self.ID, Uptime: clock.Now(),
		Transport: n.network.Transport.Name(), Medium: string(n.config.Medium),
		Persistency: string(n.config.Persistency), Recovery: string(n.config.Recovery),
	}
	in := n.instance.Load()
	if in == nil {
		info.State, info.Waiting, info.LastRecovery.Kind = kv.Starting, n.waitingForShards(), "none"
		n.describePorts(&info)
		return info
	}
	info.Shards = len(in.shards)
	n.storage.describe(&info)
	n.describePorts(&info)
	// Serving comes first, so that an online node never shows the recovery before its last.
	serving, history := in.serving(), n.driver.History()
	info.LastRecovery = history.LastRecovery
	// What has been done is read after what is left to do, so that a check that is over has all its counts.
	for _, s := range in.shards {
		s.describe(&info)
	}
	n.counters.describe(in, &info)
	n.storage.describeScrubs(&info)
	stats, c := n.network.Transport.Stats(), &info.Counters
	c.Recoveries, c.Removals = history.Recoveries, history.Removals
	c.BytesSent, c.BytesReceived, c.Sends = stats.BytesSent, stats.BytesReceived, stats.Sends
	c.Doorbells, c.CgoCalls, c.ReceiverNotReady = stats.Doorbells, stats.CgoCalls, stats.ReceiverNotReady
	c.Sleeps, c.WindowBytes = stats.Sleeps, stats.WindowBytes
	in.describeState(&info, serving)
	if info.State != kv.Shadow {
		info.Recovering = kv.Progress{}
	}
	info.Warnings = append(info.Warnings, repairWarnings(&info)...)
	return info
}

func (s *shard) describe(info *kv.Info) {
	s.summaryMutex.Lock()
	defer s.summaryMutex.Unlock()
	if st := s.store.Load(); st != nil {
		stats := st.Stats()
		info.Keys += stats.Keys
		info.LogBytes += stats.LogBytes
		info.LiveBytes += stats.LiveBytes
		info.IndexBytes += stats.IndexBytes
		info.SumBytes += stats.SumBytes
		s.describeRepairs(info, stats)
	}
	for _, missed := range s.summary.Missed {
		i, found := slices.BinarySearchFunc(info.Missed, missed.Node, func(m kv.Missed, node int) int { return m.Node - node })
		if !found {
			info.Missed = slices.Insert(info.Missed, i, kv.Missed{Node: missed.Node})
		}
		total := &info.Missed[i]
		total.Keys, total.Bytes, total.Dropped = total.Keys+missed.Keys, total.Bytes+missed.Bytes, total.Dropped || missed.Dropped
	}
	if status, p := s.summary.Status, &info.Recovering; status.Buddy != 0 {
		p.Keys, p.Bytes, p.TotalKeys = p.Keys+status.Keys, p.Bytes+status.Bytes, p.TotalKeys+status.TotalKeys
		p.Buddy = int(status.Buddy)
		switch {
		case status.Full:
			p.Kind = "full"
		case status.Difference && p.Kind != "full":
			p.Kind = "difference"
		case p.Kind == "":
			p.Kind = "incremental"
		}
	}
}
