package telemetry

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/healkv/heal/internal/kv"
)

// A page is Prometheus's text format, version 0.0.4. It is written here because
// every value is already in one snapshot, and a library's package initialisation
// would be paid at each restart of a node.
type page struct {
	bytes.Buffer
	name string // of the family being written
}

func (p *page) family(name, help string) {
	kind := "gauge"
	if strings.HasSuffix(name, "_total") {
		kind = "counter"
	}
	p.name = name
	fmt.Fprintf(p, "# HELP %s %s\n# TYPE %[1]s %[3]s\n", name, strings.NewReplacer(`\`, `\\`, "\n", `\n`).Replace(help), kind)
}

// sample takes labels as names and values in turn.
func (p *page) sample(value float64, labels ...string) {
	p.WriteString(p.name)
	escape := strings.NewReplacer(`\`, `\\`, "\n", `\n`, `"`, `\"`)
	for i := 0; i < len(labels); i += 2 {
		separator := ","
		if i == 0 {
			separator = "{"
		}
		fmt.Fprintf(p, `%s%s="%s"`, separator, labels[i], escape.Replace(strings.ToValidUTF8(labels[i+1], "\ufffd")))
	}
	if len(labels) > 0 {
		p.WriteByte('}')
	}
	fmt.Fprintf(p, " %s\n", strconv.FormatFloat(value, 'f', -1, 64))
}

func (p *page) single(name, help string, value float64, labels ...string) {
	p.family(name, help)
	p.sample(value, labels...)
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}

func (p *page) node(i kv.Info) {
	p.single("heal_node_info", "The node's identity and settings.", 1, "version", i.Version, "cluster", i.Cluster,
		"node", strconv.Itoa(i.Node), "transport", i.Transport, "medium", i.Medium, "persistency", i.Persistency, "recovery", i.Recovery)
	p.family("heal_state", "1 for the state that the node is in.")
	for _, state := range []kv.State{kv.Starting, kv.Shadow, kv.Online, kv.Removed} {
		p.sample(oneIf(i.State == state), "state", string(state))
	}
	p.single("heal_epoch", "The membership epoch.", float64(i.Epoch))
	p.single("heal_members", "Members in this epoch.", float64(len(i.Members)))
	p.single("heal_shadows", "Shadow replicas in this epoch.", float64(len(i.Shadows)))
	p.single("heal_lease_remaining_seconds", "What is left of the lease; 0 without one.", i.Lease.Seconds())
	p.single("heal_uptime_seconds", "Time since the process started.", i.Uptime.Seconds())
	p.single("heal_keys", "Keys stored.", float64(i.Keys))
	p.single("heal_log_bytes", "Size of all log segments.", float64(i.LogBytes))
	p.single("heal_live_bytes", "Size of the records that are still current.", float64(i.LiveBytes))
	p.single("heal_index_bytes", "Size of the index.", float64(i.IndexBytes))
	p.single("heal_disk_full", "1 while the node refuses writes for want of room.", oneIf(i.DiskFull))
	p.single("heal_warnings", "Troubles that need an operator; `heal status` names them.", float64(len(i.Warnings)))
	if i.CertificateExpiry != 0 {
		p.single("heal_certificate_expiry_timestamp_seconds", "When the client port's certificate runs out.", float64(i.CertificateExpiry))
	}
	p.missed(i.Missed)
	p.recovery(i.Recovering, i.LastRecovery)
	p.repairs(i)
	p.counters(i.Counters)
}

func (p *page) repairs(i kv.Info) {
	p.single("heal_damaged_records", "Current records that cannot be read.", float64(i.Repairs.Damaged))
	p.single("heal_lost_records", "Damaged records of which no member has a good copy.", float64(i.Repairs.Lost))
	p.single("heal_damage_found_total", "Current records that were found damaged.", float64(i.DamageFound))
	p.single("heal_mended_records_total", "Damaged records that a peer's copy has replaced.", float64(i.Repairs.Mended))
	p.single("heal_comparisons_total", "Comparisons with the other members.", float64(i.Repairs.Comparisons))
	p.single("heal_keys_levelled_total", "Keys whose older record a comparison has replaced.", float64(i.Repairs.Levelled))
	p.single("heal_keys_differing", "Keys that the last comparison found on a peer and not here.", float64(i.Repairs.Differing))
	p.single("heal_scrub_passes_total", "Times the whole log was read back.", float64(i.Scrub.Passes))
	p.single("heal_scrub_done_bytes", "What the current pass has read back.", float64(i.Scrub.Done))
	p.single("heal_scrub_total_bytes", "What the current pass has to read back.", float64(i.Scrub.Total))
}

func (p *page) missed(missed []kv.Missed) {
	each := func(name, help string, value func(kv.Missed) float64) {
		p.family(name, help)
		for _, m := range missed {
			p.sample(value(m), "for_node", strconv.Itoa(m.Node))
		}
	}
	each("heal_missed_updates_keys", "Keys tracked for an absent node.", func(m kv.Missed) float64 { return float64(m.Keys) })
	each("heal_missed_updates_bytes", "Memory that those keys take.", func(m kv.Missed) float64 { return float64(m.Bytes) })
	each("heal_missed_updates_dropped", "1 if this node has stopped tracking the absent one, which is then repaired by difference.", func(m kv.Missed) float64 { return oneIf(m.Dropped) })
}

func (p *page) recovery(running kv.Progress, last kv.Recovery) {
	p.single("heal_recovering_keys", "Keys received by the running recovery.", float64(running.Keys))
	p.single("heal_recovering_expected_keys", "Keys that the running recovery expects.", float64(running.TotalKeys))
	p.single("heal_recovering_bytes", "Bytes received by the running recovery.", float64(running.Bytes))
	p.single("heal_last_recovery_info", "The kind of the last recovery.", 1, "kind", cmp.Or(last.Kind, "none"))
	p.single("heal_last_recovery_keys", "Keys fetched by the last recovery.", float64(last.Keys))
	p.single("heal_last_recovery_bytes", "Bytes fetched by the last recovery.", float64(last.Bytes))
	p.single("heal_last_recovery_seconds", "Time of the last recovery, without local_load.", last.Total.Seconds())
	p.family("heal_last_recovery_step_seconds", "Time of each step of the last recovery.")
	p.sample(last.LocalLoad.Seconds(), "step", "local_load")
	p.sample(last.StartToAck.Seconds(), "step", "start_to_ack")
	p.sample(last.CatchupToResp.Seconds(), "step", "catchup_to_resp")
	p.sample(last.ApplyToEnd.Seconds(), "step", "apply_to_end")
}

func (p *page) counters(n kv.Counters) {
	count := func(name, help string, value uint64) { p.single("heal_"+name+"_total", help, float64(value)) }
	count("reads", "Reads answered.", n.Reads)
	count("writes", "Writes coordinated here.", n.Writes)
	count("resends", "Messages sent again after a timeout.", n.Resends)
	count("replays", "Writes replayed for another coordinator.", n.Replays)
	count("rmw_retries", "Read-modify-writes that lost and were tried again.", n.RMWRetries)
	count("flushes", "Flushes of the log.", n.Flushes)
	count("removals", "Times this process was removed from the membership.", n.Removals)
	count("recoveries", "Recoveries finished.", n.Recoveries)
	count("peer_messages_sent", "Protocol messages sent.", n.MessagesSent)
	count("peer_sent_bytes", "Bytes sent to peers.", n.BytesSent)
	count("peer_received_bytes", "Bytes received from peers.", n.BytesReceived)
	count("peer_sends", "Work requests, or write system calls on TCP.", n.Sends)
	count("rdma_doorbells", "Doorbells rung for sends.", n.Doorbells)
	count("rdma_cgo_calls", "Calls into C.", n.CgoCalls)
	count("rdma_sleeps", "Waits for a completion that the kernel had to end.", n.Sleeps)
	count("steps", "Steps of the shards.", n.Steps)
	count("polled_steps", "Steps that a poller ran.", n.PolledSteps)
	count("rdma_receiver_not_ready", "Sends that found no receive buffer.", n.ReceiverNotReady)
}

func (p *page) port(i kv.Info, counters map[string]uint64) {
	if len(counters) == 0 {
		return
	}
	p.family("heal_rdma_port_counter_total", "The RDMA port's counters, in the kernel's names and units, for all its users.")
	for _, name := range slices.Sorted(maps.Keys(counters)) {
		p.sample(float64(counters[name]), "device", i.RDMADevice, "port", strconv.Itoa(i.RDMAPort), "counter", name)
	}
}

// process uses the names that Prometheus's own clients do.
func (p *page) process() {
	p.single("go_goroutines", "Goroutines that exist.", float64(runtime.NumGoroutine()))
	p.single("heal_log_dropped_lines_total", "Lines that standard error did not take.", float64(Stderr().Dropped()))
	var usage unix.Rusage
	if unix.Getrusage(unix.RUSAGE_SELF, &usage) == nil {
		p.single("process_cpu_seconds_total", "User and system CPU time.", time.Duration(usage.Utime.Nano()+usage.Stime.Nano()).Seconds())
	}
	if statm, err := os.ReadFile("/proc/self/statm"); err == nil {
		var virtual, resident int
		if _, err := fmt.Sscan(string(statm), &virtual, &resident); err == nil {
			p.single("process_resident_memory_bytes", "Resident memory, mapped segments included.", float64(resident*os.Getpagesize()))
		}
	}
	if descriptors, err := os.ReadDir("/proc/self/fd"); err == nil {
		p.single("process_open_fds", "Open file descriptors.", float64(len(descriptors)))
	}
}
