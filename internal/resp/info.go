package resp

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/healkv/heal/internal/kv"
)

// An infoField is one line of INFO. The one table below serves to write and to read it.
type infoField struct {
	name   string
	format func() string
	parse  func(string) error // nil for what is not part of kv.Info
}

type infoSection struct {
	name   string
	fields []infoField
}

func infoSections(i *kv.Info) []infoSection {
	last, running, repairs, n := &i.LastRecovery, &i.Recovering, &i.Repairs, &i.Counters
	// ioredis waits for loading:0 before it sends anything.
	loading := 1
	if i.State == kv.Online {
		loading = 0
	}
	return []infoSection{
		{"Server", []infoField{
			fixed("redis_version", redisVersion), fixed("redis_mode", "standalone"), text("heal_version", &i.Version),
			fixed("process_id", os.Getpid()), fixed("uptime_in_seconds", int64(i.Uptime.Seconds())), micros("uptime_us", &i.Uptime),
			sentences("warnings", &i.Warnings), number("certificate_expiry", &i.CertificateExpiry),
		}},
		{"Cluster", []infoField{
			fixed("cluster_enabled", 0), text("cluster_name", &i.Cluster), text("cluster_id", &i.ClusterID),
			number("node", &i.Node), number("incarnation", &i.Incarnation), text("state", &i.State), text("waiting", &i.Waiting),
			number("epoch", &i.Epoch), ids("members", &i.Members), ids("shadows", &i.Shadows), micros("lease_us", &i.Lease),
			text("transport", &i.Transport), text("rdma_device", &i.RDMADevice), number("rdma_port", &i.RDMAPort), number("shards", &i.Shards),
		}},
		{"Replication", []infoField{fixed("role", "master")}},
		{"Persistence", []infoField{
			fixed("loading", loading), text("medium", &i.Medium), text("persistency", &i.Persistency), number("keys", &i.Keys),
			number("log_bytes", &i.LogBytes), number("live_bytes", &i.LiveBytes), number("index_bytes", &i.IndexBytes),
			number("sum_bytes", &i.SumBytes),
			flag("disk_full", &i.DiskFull),
		}},
		{"Recovery", []infoField{
			text("recovery", &i.Recovery), missed("missed_updates", &i.Missed),
			text("recovering_kind", &running.Kind), number("recovering_buddy", &running.Buddy), number("recovering_keys", &running.Keys),
			number("recovering_bytes", &running.Bytes), number("recovering_total_keys", &running.TotalKeys),
			text("last_recovery_kind", &last.Kind), number("last_recovery_keys", &last.Keys), number("last_recovery_bytes", &last.Bytes),
			micros("last_recovery_us", &last.Total), micros("last_recovery_local_load_us", &last.LocalLoad),
			micros("last_recovery_start_to_ack_us", &last.StartToAck), micros("last_recovery_catchup_to_resp_us", &last.CatchupToResp),
			micros("last_recovery_apply_to_end_us", &last.ApplyToEnd),
		}},
		{"Repairs", []infoField{
			number("damaged_records", &repairs.Damaged), number("lost_records", &repairs.Lost), keys("lost_keys", &i.LostKeys),
			number("damage_found", &i.DamageFound), number("mended_records", &repairs.Mended),
			number("comparisons", &repairs.Comparisons), flag("comparing", &i.Comparing), number("comparison_skipped_members", &repairs.Skipped),
			number("keys_levelled", &repairs.Levelled), number("keys_differing", &repairs.Differing), keys("differing_keys", &repairs.DifferingKeys),
			number("scrub_passes", &i.Scrub.Passes), flag("scrub_full_speed", &i.Scrub.Hurrying),
			number("scrub_done_bytes", &i.Scrub.Done), number("scrub_total_bytes", &i.Scrub.Total),
		}},
		{"Stats", []infoField{
			number("reads", &n.Reads), number("writes", &n.Writes), number("resends", &n.Resends), number("replays", &n.Replays),
			number("rmw_retries", &n.RMWRetries), number("flushes", &n.Flushes), number("removals", &n.Removals),
			number("recoveries", &n.Recoveries), number("messages_sent", &n.MessagesSent), number("bytes_sent", &n.BytesSent),
			number("bytes_received", &n.BytesReceived), number("sends", &n.Sends), number("doorbells", &n.Doorbells),
			number("cgo_calls", &n.CgoCalls), number("receiver_not_ready", &n.ReceiverNotReady),
			number("link_sleeps", &n.Sleeps), number("window_bytes", &n.WindowBytes),
			number("steps", &n.Steps), number("polled_steps", &n.PolledSteps), number("yields", &n.Yields),
		}},
		{"Keyspace", []infoField{fixed("db0", fmt.Sprintf("keys=%d,expires=0,avg_ttl=0", i.Keys))}},
	}
}

func (s *Server) clientsSection() infoSection {
	var stalled int64
	for _, h := range s.holders() {
		stalled += h.bytes
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return infoSection{"Clients", []infoField{
		fixed("connected_clients", len(s.conns)), fixed("maxclients", s.maxClients), fixed("total_connections_received", s.accepted),
		fixed("rejected_connections", s.rejected), fixed("slow_client_bytes", stalled), fixed("evicted_clients", s.evicted.Load()),
		fixed("client_memory_bytes", s.budget.used.Load()), fixed("client_memory_limit", s.budget.memoryBytes),
		fixed("clients_waiting_for_memory", s.budget.waiting.Load()),
	}}
}

func (c *conn) info(args [][]byte) {
	info := c.server.backend.Info()
	info.LastRecovery.Kind = cmp.Or(info.LastRecovery.Kind, "none")
	var sections []string
	for _, section := range append(infoSections(&info), c.server.clientsSection()) {
		name := strings.ToLower(section.name)
		if len(args) > 1 && !slices.ContainsFunc(args[1:], func(arg []byte) bool {
			return is(arg, name) || is(arg, "all") || is(arg, "everything") || is(arg, "default")
		}) {
			continue
		}
		lines := []string{"# " + section.name}
		for _, f := range section.fields {
			lines = append(lines, f.name+":"+oneLine(f.format()))
		}
		sections = append(sections, strings.Join(lines, "\r\n")+"\r\n")
	}
	c.writeText(strings.Join(sections, "\r\n"))
}

// ParseInfo reads the text of an INFO reply.
func ParseInfo(reply string) (kv.Info, error) {
	fields := map[string]string{}
	for line := range strings.Lines(reply) {
		if name, value, ok := strings.Cut(strings.TrimRight(line, "\r\n"), ":"); ok {
			fields[name] = value
		}
	}
	return InfoFromFields(fields)
}

// InfoFromFields reads INFO as the Go client returns it. A field that is missing stays zero.
func InfoFromFields(fields map[string]string) (kv.Info, error) {
	var info kv.Info
	if _, ok := fields["state"]; !ok {
		return info, errors.New("INFO has no state field; is this a heal node?")
	}
	for _, section := range infoSections(&info) {
		for _, f := range section.fields {
			if value := fields[f.name]; value != "" && f.parse != nil {
				if err := f.parse(value); err != nil {
					return kv.Info{}, fmt.Errorf("INFO field %s: %w", f.name, err)
				}
			}
		}
	}
	return info, nil
}
