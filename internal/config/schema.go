package config

import (
	"fmt"
	"math"
	"time"
)

// A field ties one key of the file to its place in a Config. Reading, checking
// and writing all go by the tables below.
type field struct {
	key   string
	value value
}

// A section is one table of the file.
type section struct {
	name   string // empty at the top level
	index  int    // among the [[name]] tables; -1 for the others
	fields []field
}

// path names a key in the form that the line numbers are kept under.
func (s section) path(key string) string { return joinPath(tablePath(s.name, s.index), key) }

func (s section) header() string {
	if s.index >= 0 {
		return "[[" + s.name + "]]"
	}
	return "[" + s.name + "]"
}

func tablePath(name string, index int) string {
	if index < 0 {
		return name
	}
	return fmt.Sprintf("%s[%d]", name, index)
}

func joinPath(table, key string) string {
	if table == "" || key == "" {
		return table + key
	}
	return table + "." + key
}

func (c *Config) sections() []section {
	sections := []section{
		{"", -1, []field{
			{"name", text{&c.Name}},
			{"persistency", choice[Persistency]{&c.Persistency, ParsePersistency}},
			{"transport", choice[Transport]{&c.Transport, ParseTransport}},
			{"medium", choice[Medium]{&c.Medium, ParseMedium}},
			{"recovery", choice[Recovery]{&c.Recovery, ParseRecovery}},
			{"heartbeat", duration{&c.Heartbeat, 100 * time.Microsecond, time.Minute}},
			{"lease", duration{&c.Lease, time.Millisecond, time.Hour}},
			{"flush_interval", duration{&c.FlushInterval, 100 * time.Microsecond, time.Hour}},
			{"cold_start_wait", duration{&c.ColdStartWait, 0, 24 * time.Hour}},
			{"request_timeout", duration{&c.RequestTimeout, time.Millisecond, time.Hour}},
			{"shards", shardCount{&c.Shards}},
			{"min_replicas", integer{&c.MinReplicas, 1, MaxNodes}},
			{"missed_updates_limit", size{&c.MissedUpdatesLimit, 1, 1 << 40, ""}},
			{"segment_size", size{&c.SegmentSize, 2 << 20, 128 << 20, ""}},
			{"max_clients", integer{&c.MaxClients, 1, 1_000_000}},
			{"secret_file", filePath{&c.SecretFile}},
			{"password_file", filePath{&c.PasswordFile}},
			{"insecure", boolean{&c.Insecure}},
			{"pprof", boolean{&c.Pprof}},
		}},
		{"rdma", -1, []field{
			{"device", text{&c.RDMA.Device}},
			{"port", integer{&c.RDMA.Port, 0, 255}},
			{"gid_index", integer{&c.RDMA.GIDIndex, -1, 255}},
		}},
		{"etcd", -1, []field{
			{"endpoints", textList{&c.Etcd.Endpoints}},
			{"prefix", text{&c.Etcd.Prefix}},
			{"username", text{&c.Etcd.Username}},
			{"password_file", filePath{&c.Etcd.PasswordFile}},
			{"cert_file", filePath{&c.Etcd.CertFile}},
			{"key_file", filePath{&c.Etcd.KeyFile}},
			{"ca_file", filePath{&c.Etcd.CAFile}},
		}},
		{"tls", -1, []field{
			{"cert_file", filePath{&c.TLS.CertFile}},
			{"key_file", filePath{&c.TLS.KeyFile}},
			{"ca_file", filePath{&c.TLS.CAFile}},
		}},
		{"emulated", -1, []field{
			{"latency", duration{&c.Emulated.Latency, 0, time.Minute}},
			{"bandwidth", size{&c.Emulated.Bandwidth, 0, math.MaxInt64, "/s"}},
		}},
	}
	for i := range c.CMs {
		cm := &c.CMs[i]
		sections = append(sections, section{"cm", i, []field{
			{"id", integer{&cm.ID, 1, MaxID}},
			{"peer", address{&cm.Peer}},
			{"peer_listen", address{&cm.PeerListen}},
			{"dir", filePath{&cm.Dir}},
			{"http", address{&cm.HTTP}},
		}})
	}
	for i := range c.Nodes {
		node := &c.Nodes[i]
		sections = append(sections, section{"node", i, []field{
			{"id", integer{&node.ID, 1, MaxID}},
			{"client", address{&node.Client}},
			{"peer", address{&node.Peer}},
			{"peer_listen", address{&node.PeerListen}},
			{"dir", filePath{&node.Dir}},
			{"pmem_dir", filePath{&node.PmemDir}},
			{"http", address{&node.HTTP}},
		}})
	}
	return sections
}

// blankSections has every kind of section once, holding its defaults.
func blankSections() []section {
	c := Default()
	c.CMs, c.Nodes = make([]CM, 1), make([]Node, 1)
	return c.sections()
}
