package node

// What a node waits for, and the remedy: in Info at once, and in the log once it has lasted.

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/healkv/heal/internal/clock"
	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/membership"
	"github.com/healkv/heal/internal/replica"
)

// waitingLogInterval is how long a wait must last to be logged.
const waitingLogInterval = time.Second

func (in *instance) describeState(info *kv.Info, serving bool) {
	reaches := in.mesh.reaches()
	in.mutex.Lock()
	defer in.mutex.Unlock()
	agent, silent := in.driver.Agent(), replica.Unreachable(in.summarize())
	report, self := agent.Report(), agent.Self()
	if !report.Cluster.IsZero() {
		info.ClusterID = report.Cluster.String()
	}
	var unlinked membership.Set
	if m := agent.Membership(); m != nil {
		info.Epoch, info.Members, info.Shadows = uint64(m.Epoch), m.With(membership.Member).Ints(), m.With(membership.Shadow).Ints()
		unlinked = m.IDs().Without(reaches).Without(membership.SetOf(report.Node))
	}
	info.Incarnation = report.Incarnation
	info.Lease = max(0, agent.LeaseEnd()-clock.Now())

	info.State = kv.Starting
	if info.Counters.Removals > 0 {
		info.State = kv.Removed
	}
	switch {
	case serving:
		info.State = kv.Online
		info.Warnings = append(info.Warnings, in.memberWarnings(silent)...)
	case in.driver.Hung():
		info.State, info.Waiting = kv.Removed, "waiting for the storage, which hangs: check the disk"
	case report.Leaving && self != nil && self.Role == membership.Shadow && !report.Stopping:
		info.State, info.Waiting = kv.Shadow, "leaving for a moment, to open its store again"
	case report.Leaving || agent.Removed():
		info.State, info.Waiting = kv.Removed, "leaving the cluster"
	case self != nil && self.Role == membership.Restarting:
		info.State, info.Waiting = kv.Starting, "restarting the cluster"+in.hindrance(silent.Union(unlinked))
	case self != nil:
		info.State, info.Waiting = kv.Shadow, "catching up"+in.hindrance(silent.Union(unlinked))
	case in.waiting != "":
		info.Waiting = in.waiting
	case report.LogStates == nil:
		info.Waiting = "loading the store"
	case len(in.cms) == 0:
		info.Waiting = "waiting for a CM" + in.cmRemedy()
	case in.driver.Damaged():
		info.Waiting = "its data is damaged, and needs a peer's copy or else `heal salvage`; " + in.driver.Notice().Waiting
	default:
		info.Waiting = cmp.Or(in.driver.Notice().Waiting, "waiting for the CM to admit it; if this lasts, see the CM's log")
	}
}

// hindrance says what keeps a participant from becoming a member, if it knows of anything.
func (in *instance) hindrance(unreached membership.Set) string {
	switch {
	case len(in.cms) == 0:
		return "; waiting for a CM" + in.cmRemedy()
	case in.driver.Notice().Waiting != "":
		return "; " + in.driver.Notice().Waiting
	case !unreached.Empty():
		return fmt.Sprintf("; waiting to reach %v: if this lasts, repair the network, or check the `peer` addresses", unreached)
	}
	return ""
}

const noCMRemedy = ": see that `heal cm` runs and is in charge"

func (in *instance) cmRemedy() string {
	text := noCMRemedy
	if in.cmFailure != nil {
		text += fmt.Sprintf(" (%v)", in.cmFailure)
	}
	return text
}

func (in *instance) memberWarnings(silent membership.Set) (warnings []string) {
	if len(in.cms) == 0 {
		warnings = append(warnings, "it reaches no CM, so a node that dies now stalls writes"+in.cmRemedy())
	}
	if !silent.Empty() {
		warnings = append(warnings, fmt.Sprintf("writes wait for an answer from %v: start it or repair the network, "+
			"and see that a CM is in charge to remove it", silent))
	}
	return warnings
}

// logWaiting logs, once each, the waits and warnings that outlast an interval.
func (in *instance) logWaiting() {
	ticker := time.NewTicker(waitingLogInterval)
	defer ticker.Stop()
	var seen, logged []string
	for {
		select {
		case <-in.ctx.Done():
			return
		case <-ticker.C:
		}
		var info kv.Info
		in.describeState(&info, in.serving())
		now := append(info.Warnings, info.Waiting)
		logged = slices.DeleteFunc(logged, func(text string) bool { return !slices.Contains(now, text) })
		for _, text := range now {
			if text != "" && slices.Contains(seen, text) && !slices.Contains(logged, text) {
				in.node.log.Warn().Msg(text)
				logged = append(logged, text)
			}
		}
		seen = now
	}
}
