package kv

import "time"

// State is where a node stands in its cluster.
type State string

// The states that INFO reports.
const (
	Starting State = "starting"
	Shadow   State = "shadow"
	Online   State = "online"
	Removed  State = "removed"
)

// Info is a snapshot of a node, for INFO, metrics and status.
type Info struct {
	Version     string
	Cluster     string // the configured name
	ClusterID   string // hex; empty until the node has joined
	Node        int
	Incarnation uint32
	State       State
	Waiting     string // why the node is not online, in words; empty if it is
	Epoch       uint64
	Members     []int
	Shadows     []int
	Lease       time.Duration // what is left of it; 0 without one
	Transport   string        // "rdma" or "tcp"
	RDMADevice  string        // empty on TCP
	RDMAPort    int
	Medium      string
	Persistency string
	Recovery    string // "incremental" or "full"
	Shards      int
	Uptime      time.Duration

	// Warnings are troubles that need an operator, whatever the state. Each names its cause and the remedy.
	Warnings []string
	// DiskFull is set while the node refuses writes for want of room.
	DiskFull bool
	// CertificateExpiry is when the client port's certificate runs out, in Unix seconds; 0 without TLS.
	CertificateExpiry int64

	Keys       int64
	LogBytes   int64 // all segments
	LiveBytes  int64 // the records in them that are still current
	IndexBytes int64
	SumBytes   int64

	Missed       []Missed
	Recovering   Progress // zero unless State is Shadow
	LastRecovery Recovery
	Counters     Counters

	// Repairs' counts of what has been done, and DamageFound, cover the life of the process.
	Repairs     Repairs
	DamageFound uint64
	// LostKeys has the first few keys of lost records that can be named.
	LostKeys []string
	// Comparing is set until a comparison that Backend.Compare asked for has ended.
	Comparing bool
	Scrub     Scrub
}

// Scrub is how far a node has read back its log.
type Scrub struct {
	// Done and Total are bytes of the current pass.
	Done, Total int64
	// Passes counts the whole ones during the life of the process.
	Passes uint64
	// Hurrying is set until a pass that Backend.Scrub asked for has ended.
	Hurrying bool
}

// Missed is the size of the Missed_updates kept for one absent node.
type Missed struct {
	Node    int
	Keys    int64
	Bytes   int64 // of memory
	Dropped bool  // incomplete or past the limit: this node can only offer a difference
}

// Progress is how far a running recovery has come.
type Progress struct {
	Kind      string // "incremental", "difference" or "full"
	Buddy     int
	Keys      int64
	Bytes     int64
	TotalKeys int64 // the buddy's estimate
}

// Recovery describes a finished recovery.
type Recovery struct {
	Kind          string // "none", "incremental", "difference", "full" or "cold"
	Keys          int64
	Bytes         int64
	Total         time.Duration // the three steps; LocalLoad comes before them
	LocalLoad     time.Duration
	StartToAck    time.Duration
	CatchupToResp time.Duration
	ApplyToEnd    time.Duration
}

// Repairs is what a node has found wrong with its records, and done about it.
type Repairs struct {
	// Damaged counts the records that cannot be read now, and Lost those of them of which no member has a good copy.
	Damaged, Lost int64
	// Mended counts the damaged records that a peer's copy has replaced.
	Mended uint64
	// Comparisons counts those with all other members that have ended, and Skipped the members that the last could not include.
	Comparisons uint64
	Skipped     int
	// Levelled counts the keys of which a comparison found an older record on one side, and replaced it.
	Levelled uint64
	// Differing counts the keys that the last comparison found on a peer and not here, and DifferingKeys has the first few.
	Differing     int64
	DifferingKeys []string
}

// Counters only grow during the life of a process.
type Counters struct {
	Reads               uint64
	Writes              uint64 // coordinated here
	Resends             uint64
	Replays             uint64
	RMWRetries          uint64
	Flushes             uint64
	Removals            uint64 // times this process was removed from the membership
	Recoveries          uint64
	MessagesSent        uint64 // protocol messages, many to a frame
	BytesSent           uint64
	BytesReceived       uint64
	Sends               uint64 // SEND work requests, or write system calls on TCP
	Doorbells           uint64
	CgoCalls            uint64
	ReceiverNotReady    uint64
	Sleeps, WindowBytes uint64

	Steps, PolledSteps, Yields uint64
}
