package sim

import (
	"fmt"
	"strings"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/kv/inspect"
	"github.com/healkv/heal/internal/replica"
	"github.com/healkv/heal/protocol"
)

// path is something rare that a run may reach. All are seen from outside the cores.
type path string

var paths []path

func rare(name path) path {
	paths = append(paths, name)
	return name
}

var (
	fastRead                = rare("read on the fast path")
	readWithoutLease        = rare("read without a lease")
	pausedMidRead           = rare("pause between a read and its lease check")
	invResent               = rare("INV sent again")
	recordReplayed          = rare("record replayed")
	loserRetried            = rare("outranked write retried")
	loserAbsorbed           = rare("outranked write answered")
	loserDisowned           = rare("outranked write answered as not applied")
	answeredUnknown         = rare("outcome unknown")
	answeredTryAgain        = rare("TRYAGAIN")
	answeredClusterDown     = rare("CLUSTERDOWN")
	answeredLoading         = rare("LOADING")
	scopePersisted          = rare("PERSIST")
	lostUnpromisedWrite     = rare("acknowledged write lost, as its model allows")
	reclaimedTombstone      = rare("tombstone reclaimed in the model of a log")
	storeReclaimedTombstone = rare("tombstone reclaimed in the store")
	incrementalRecovery     = rare("incremental recovery")
	fullCopy                = rare("full copy")
	repairedByDifference    = rare("repair by difference")
	copiedInPlace           = rare("full copy by configuration, over old records")
	buddyReplaced           = rare("buddy replaced")
	shortLogRefused         = rare("log shorter than announced")
	missedUpdatesDropped    = rare("Missed_updates dropped after its offer")
	longList                = rare("Partially_persisted in several requests")
	listedRecordDropped     = rare("listed record dropped")
	promotedUnflushed       = rare("promotion before the flush")
	removedAlive            = rare("removal of a live node")
	leftGracefully          = rare("graceful leave")
	takenOut                = rare("node taken out")
	rosterChanged           = rare("roster changed")
	coldStart               = rare("cold start")
	forcedStart             = rare("forced start")
	keptAfterForce          = rare("copy kept after a forced start")
	stateRebuilt            = rare("CM state rebuilt")
	storeFault              = rare("fault in a log")
	salvaged                = rare("salvage of a store that cannot be opened")
	mendedRecord            = rare("damaged record mended")
	mendedInColdStart       = rare("damaged record mended in a cold start")
	damageTakenOver         = rare("damage taken over from a buddy")
	answeredDamaged         = rare("error for a record with no good copy")
	comparedAsMember        = rare("comparison among members")
	tornTail                = rare("torn tail")
	recycledTail            = rare("start from a recycled segment")
	storageHung             = rare("heartbeat stopped for a flush that hangs")
	waitedForRoom           = rare("wait for room on a disk")
	coldStartBegunAgain     = rare("cold start begun again around a cut link")
	fullStopKeptAll         = rare("full stop that kept every member")
	oldCopyRefused          = rare("cold start refused, and forced as advised")
	newerDataKept           = rare("node stays out with newer data")
	directoriesPutBack      = rare("cold start refused, and the directories put back")
)

// Paths counts how often runs reached each rare path.
type Paths map[path]int

func (p Paths) String() string {
	var text strings.Builder
	for _, path := range paths {
		fmt.Fprintf(&text, "%10d  %s\n", p[path], path)
	}
	return text.String()
}

func (w *world) reach(p path) { w.reached[p]++ }

func (w *world) reachIf(p path, reached bool) {
	if reached {
		w.reach(p)
	}
}

func (w *world) sawAnswer(o *operation) {
	w.reachIf(answeredUnknown, o.Status == kv.Indeterminate)
	w.reachIf(answeredDamaged, o.Status == kv.Damaged)
	w.reachIf(answeredTryAgain, o.Status == kv.TryAgain)
	w.reachIf(answeredClusterDown, o.Status == kv.ClusterDown)
	w.reachIf(answeredLoading, o.Status == kv.Loading && o.inCore)
	if o.Status == kv.OK && o.Wrote {
		w.reachIf(loserRetried, len(o.versions) > 1 && !o.versions[0].validated)
		w.reachIf(loserAbsorbed, len(o.versions) == 1 && !o.versions[0].validated && w.model != protocol.Renf)
	}
}

func (w *world) sawSummary(before, after *replica.Summary) {
	w.reachIf(invResent, after.Counters.Resends > before.Counters.Resends)
	w.reachIf(recordReplayed, after.Counters.Replays > before.Counters.Replays)
	w.reachIf(storeFault, after.Failed && !before.Failed)
	was, is := &before.Status, &after.Status
	caughtUp := is.CaughtUpAt != was.CaughtUpAt && is.Buddy != 0
	w.reachIf(incrementalRecovery, caughtUp && !is.Full && !is.Difference)
	w.reachIf(fullCopy, caughtUp && is.Full)
	w.reachIf(repairedByDifference, caughtUp && is.Difference)
	w.oracle.repaired = w.oracle.repaired || is.Difference || is.Full
	w.reachIf(copiedInPlace, caughtUp && is.Full && w.fullRecovery)
	w.reachIf(mendedRecord, after.Repairs.Mended > before.Repairs.Mended)
	w.reachIf(mendedInColdStart, after.Repairs.Mended > before.Repairs.Mended && !after.Member && is.Buddy == 0)
	w.reachIf(comparedAsMember, after.Repairs.Comparisons > before.Repairs.Comparisons)
	if r := after.Repairs; r.Differing != 0 || r.Levelled != 0 {
		w.unequal(r)
	}
	w.reachIf(buddyReplaced, was.Buddy != 0 && is.Buddy != 0 && is.Buddy != was.Buddy)
}

func (w *world) sawBulk(frame inspect.Frame) {
	w.reachIf(shortLogRefused, frame.Detail == "offers nothing")
	w.reachIf(longList, frame.Detail == "listed")
	w.reachIf(missedUpdatesDropped, frame.Detail == "refused")
	if frame.Name == "CatchUp_req" && w.oneIn(2) || w.oneIn(10) {
		w.ambush()
	}
}

func (w *world) sawProposal(reason string) {
	w.reachIf(promotedUnflushed, strings.Contains(reason, "has flushed"))
	w.reachIf(leftGracefully, strings.Contains(reason, "left"))
	w.reachIf(takenOut, strings.Contains(reason, "taken out"))
	w.reachIf(rosterChanged, strings.Contains(reason, "roster"))
	w.reachIf(coldStart, strings.Contains(reason, "cold start"))
	w.reachIf(coldStartBegunAgain, strings.Contains(reason, "no answer"))
	w.reachIf(forcedStart, strings.Contains(reason, "operator"))
	w.reachIf(stateRebuilt, strings.Contains(reason, "rebuilt"))
}
