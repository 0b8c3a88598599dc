package admin

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/healkv/heal/internal/cm"
	"github.com/healkv/heal/internal/config"
	"github.com/healkv/heal/internal/peer"
	"github.com/healkv/heal/internal/store"
)

// The doctor checks whether a host is ready to run heal, and gives the remedy where it is not.

// Level is how much a finding matters.
type Level string

// The levels.
const (
	OK      Level = "ok"
	Warning Level = "warn" // heal runs, but not as well as it could
	Failure Level = "FAIL" // heal will not run as configured
)

// Finding is the result of one check. Unless it is OK, its text ends with the remedy.
type Finding struct {
	Level   Level
	Subject string
	Text    string
}

// Report is the findings, in the order of their checks.
type Report []Finding

func (r *Report) add(level Level, subject, format string, args ...any) {
	*r = append(*r, Finding{level, subject, fmt.Sprintf(format, args...)})
}

// Failures counts the findings that would stop heal.
func (r Report) Failures() (count int) {
	for _, finding := range r {
		if finding.Level == Failure {
			count++
		}
	}
	return count
}

// Print writes the report as a table.
func (r Report) Print(w io.Writer) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	for _, finding := range r {
		fmt.Fprintf(table, "%s\t%s\t%s\n", finding.Level, finding.Subject, finding.Text)
	}
	return table.Flush()
}

// CheckHost checks what can be checked without a configuration.
func CheckHost() Report {
	var r Report
	cfg := config.Default()
	const typicalPeers = 4
	cfg.Shards = peer.SuggestedShards(typicalPeers, true)
	if opened := r.checkRDMA(cfg, "", typicalPeers); opened != nil {
		_ = opened.Close()
	}
	r.checkMounts("/proc/self/mounts")
	return r
}

// CheckNode checks this host as one node of a cluster. It fails only if there is no such node.
func CheckNode(ctx context.Context, cfg *config.Config, id int) (Report, error) {
	node, err := cfg.Node(id)
	if err != nil {
		return nil, err
	}
	var r Report
	known := *cfg
	known.Shards = cmp.Or(cfg.Shards, store.Stamped(node.Dir).Shards)
	if r.checkSettings(cfg, node.Dir, node.PmemDir) {
		r.checkDirectories(cfg.Medium, node)
		r.checkStamp("dir", node.Dir, store.Identity{Cluster: cfg.Name, Role: "node", ID: id, Shards: cfg.Shards})
		r.checkStamp("pmem_dir", node.PmemDir, store.Identity{Cluster: cfg.Name, Role: "pmem", ID: id, Shards: cfg.Shards})
		r.checkMappings(&known, node)
	}
	r.checkCertificate(cfg, node)
	r.checkNetwork(ctx, &known, process{peer.RoleNode, id, node.Peer}, node.PeerListen, len(cfg.Nodes)-1)
	return r, nil
}

// CheckCM checks this host as one CM of a cluster. It fails only if there is no such CM.
func CheckCM(ctx context.Context, cfg *config.Config, id int) (Report, error) {
	cm, err := cfg.CM(id)
	if err != nil {
		return nil, err
	}
	var r Report
	if r.checkSettings(cfg, cm.Dir) && cm.Dir != "" {
		r.checkDirectory("dir", cm.Dir, config.MediumFile, false)
		r.checkStamp("dir", cm.Dir, store.Identity{Cluster: cfg.Name, Role: "cm", ID: id, Shards: cfg.Shards})
	}
	r.checkEtcd(ctx, cfg)
	r.checkNetwork(ctx, cfg, process{peer.RoleCM, id, cm.Peer}, cm.PeerListen, 0)
	return r, nil
}

// checkSettings reports whether the process would take its directories as they are written.
func (r *Report) checkSettings(cfg *config.Config, dirs ...string) bool {
	for _, warning := range cfg.Warnings() {
		r.add(Warning, "settings", "%s", warning)
	}
	err := cfg.CheckPaths(dirs...)
	if err != nil {
		r.add(Failure, "settings", "%s", strings.ReplaceAll(err.Error(), "\n", "; "))
	}
	return err == nil
}

// checkCertificate and checkEtcd leave files that cannot be read to checkNetwork.
func (r *Report) checkCertificate(cfg *config.Config, node config.Node) {
	pair, _ := cfg.ServerKeyPair()
	if pair == nil {
		return
	}
	problems := pair.Problems(node.ClientAddress())
	for _, problem := range problems {
		level := Warning
		if problem.Invalid {
			level = Failure
		}
		r.add(level, "certificate", "%s", problem.Text)
	}
	if problems == nil {
		r.add(OK, "certificate", "%s is good for %s until %s", cfg.TLS.CertFile, node.ClientAddress(), config.CertificateDate(pair.Chain.Expiry()))
	}
}

func (r *Report) checkEtcd(ctx context.Context, cfg *config.Config) {
	if !cfg.Etcd.Enabled() {
		return
	}
	warnings, serving, err := cm.EtcdWarnings(ctx, cfg)
	if err != nil {
		return
	}
	level := Failure
	if serving > 0 {
		level = Warning
		r.add(OK, "etcd", "%d of %d endpoints serve", serving, len(cfg.Etcd.Endpoints))
	}
	for _, warning := range warnings {
		r.add(level, "etcd", "%s", warning)
	}
}
