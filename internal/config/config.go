// Package config reads, checks and writes the one TOML file that describes a cluster (schema.go
// has its keys), and reads the secrets and certificates that it names, however an editor saved them.
package config

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/healkv/heal/internal/membership"
)

// Limits on a cluster.
const (
	MaxID     = 255
	MaxNodes  = membership.MaxNodes
	MaxShards = 64
)

// Persistency is a persistency model.
type Persistency string

// The persistency models.
const (
	Synch  Persistency = "synch"
	Strict Persistency = "strict"
	Renf   Persistency = "renf"
	Event  Persistency = "event"
	Scope  Persistency = "scope"
)

// Transport says how nodes talk to each other.
type Transport string

// The transports.
const (
	TransportAuto Transport = "auto"
	TransportRDMA Transport = "rdma"
	TransportTCP  Transport = "tcp"
)

// Medium says how the log is made durable.
type Medium string

// The media.
const (
	MediumAuto     Medium = "auto"
	MediumDAX      Medium = "dax"
	MediumFile     Medium = "file"
	MediumEmulated Medium = "emulated"
)

// Recovery says what a returning node fetches.
type Recovery string

// The kinds of recovery.
const (
	RecoveryIncremental Recovery = "incremental"
	RecoveryFull        Recovery = "full"
)

// Config describes a whole cluster. After Load every path in it is absolute.
type Config struct {
	Name        string
	Persistency Persistency
	Transport   Transport
	Medium      Medium
	Recovery    Recovery

	Heartbeat      time.Duration
	Lease          time.Duration
	FlushInterval  time.Duration
	ColdStartWait  time.Duration
	RequestTimeout time.Duration

	Shards             int   // or AutoShards
	MinReplicas        int   // Validate turns 0 into the default for this many nodes
	MissedUpdatesLimit int64 // bytes of memory
	SegmentSize        int64
	MaxClients         int

	SecretFile   string // proved by nodes and CMs to each other
	PasswordFile string // asked of clients
	Insecure     bool   // allows listening beyond loopback without either
	Pprof        bool

	RDMA     RDMA
	Etcd     Etcd
	TLS      TLS
	Emulated Emulated

	CMs   []CM
	Nodes []Node

	doubts doubts
}

// RDMA names the port to use.
type RDMA struct {
	Device   string // empty: choose
	Port     int    // 0: choose
	GIDIndex int    // -1: choose
}

// Etcd is where the CMs keep their state, if it has endpoints.
type Etcd struct {
	Endpoints    []string
	Prefix       string // Validate turns "" into "/heal/NAME"
	Username     string
	PasswordFile string
	CertFile     string
	KeyFile      string
	CAFile       string
}

// Enabled reports whether the CMs use etcd.
func (e Etcd) Enabled() bool { return len(e.Endpoints) > 0 }

// TLS secures the client port.
type TLS struct {
	CertFile string
	KeyFile  string
	CAFile   string // what heal's own commands trust; empty: the system's roots and CertFile
}

// Enabled reports whether the client port speaks TLS.
func (t TLS) Enabled() bool { return t.CertFile != "" }

// Emulated is the cost of a flush on the emulated medium: Latency, plus its bytes at Bandwidth.
type Emulated struct {
	Latency   time.Duration
	Bandwidth int64 // bytes per second; 0: unlimited
}

// CM is one configuration manager.
type CM struct {
	ID         int
	Peer       string
	PeerListen string // Validate turns "" into Peer
	Dir        string // may be empty with etcd
	HTTP       string // empty: none
}

// Node is one replica.
type Node struct {
	ID         int
	Client     string // to listen on; see ClientAddress
	Peer       string
	PeerListen string // Validate turns "" into Peer
	Dir        string
	PmemDir    string // empty: none
	HTTP       string // empty: none
}

// Default returns the default settings, with no name, CM or node. Add those, then call Validate.
func Default() *Config {
	return &Config{
		Persistency:        Synch,
		Transport:          TransportAuto,
		Medium:             MediumAuto,
		Recovery:           RecoveryIncremental,
		Heartbeat:          4 * time.Millisecond,
		Lease:              100 * time.Millisecond,
		FlushInterval:      10 * time.Millisecond,
		ColdStartWait:      10 * time.Second,
		RequestTimeout:     5 * time.Second,
		MissedUpdatesLimit: 64 << 20,
		SegmentSize:        16 << 20,
		MaxClients:         10000,
		RDMA:               RDMA{GIDIndex: -1},
		Emulated:           Emulated{Bandwidth: int64(1024 * time.Second / (1295 * time.Nanosecond))},
	}
}

// Node returns the node with that id.
func (c *Config) Node(id int) (Node, error) {
	var ids []string
	for _, node := range c.Nodes {
		if node.ID == id {
			return node, nil
		}
		ids = append(ids, strconv.Itoa(node.ID))
	}
	return Node{}, fmt.Errorf("the configuration has no [[node]] with id %d; it has %s", id, strings.Join(ids, ", "))
}

// CM returns the configuration manager with that id.
func (c *Config) CM(id int) (CM, error) {
	var ids []string
	for _, cm := range c.CMs {
		if cm.ID == id {
			return cm, nil
		}
		ids = append(ids, strconv.Itoa(cm.ID))
	}
	return CM{}, fmt.Errorf("the configuration has no [[cm]] with id %d; it has %s", id, strings.Join(ids, ", "))
}

// Settings returns, by key, what every process of a cluster must agree on.
// Nodes and addresses are not among it: they change while a cluster runs.
func (c *Config) Settings() map[string]string {
	return map[string]string{
		"persistency":  string(c.Persistency),
		"recovery":     string(c.Recovery),
		"shards":       FormatShards(c.Shards),
		"min_replicas": strconv.Itoa(c.MinReplicas),
		"heartbeat":    c.Heartbeat.String(),
		"lease":        c.Lease.String(),
	}
}
