package upgrade

import (
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/verify/cluster"
	"github.com/healkv/heal/internal/verify/cluster/clustertest"
	"github.com/healkv/heal/test/internal/harness"
)

const shards = 3

// patient keeps a busy machine from removing a node, so that a test can say how each must recover.
const patient = `
heartbeat = "20ms"
lease     = "2s"
`

// layout is what differs between the clusters of these tests.
type layout struct {
	settings string // lines for the top of the file
	etcd     string // an endpoint, for a cluster with two CMs
	rdmaHost string // an address of an RDMA port, for a cluster over verbs
	// defaultShards leaves the key out, on hosts with many cores.
	defaultShards bool
}

// newSite writes the configuration as a user of the release would have, and not
// with today's encoder, which may know keys that the release does not.
func newSite(t *testing.T, binary string, l layout) *harness.Site {
	t.Helper()
	dir := t.TempDir()
	ports := new(cluster.Ports)
	t.Cleanup(ports.Release)
	host, transport := "127.0.0.1", "tcp"
	if l.rdmaHost != "" {
		host, transport = l.rdmaHost, "rdma"
	}
	address := func() string { return need(t, func() (string, error) { return ports.Reserve(host) }) }

	var file strings.Builder
	fmt.Fprintf(&file, `name          = "upgraded"
transport     = %q
segment_size  = "2MiB"
secret_file   = "secret"
password_file = "password"
%s
`, transport, l.settings)
	options := cluster.Options{Binary: binary, Dir: dir}
	if l.defaultShards {
		options.Env = []string{"GOMAXPROCS=16"}
	} else {
		fmt.Fprintln(&file, "shards =", shards)
	}
	if l.etcd == "" {
		fmt.Fprintf(&file, "[[cm]]\nid = 1\npeer = %q\nhttp = %q\ndir = \"cm1\"\n\n", address(), address())
	} else {
		fmt.Fprintf(&file, "[etcd]\nendpoints = [%q]\n\n", l.etcd)
		for id := 1; id <= 2; id++ {
			fmt.Fprintf(&file, "[[cm]]\nid = %d\npeer = %q\nhttp = %q\n\n", id, address(), address())
		}
	}
	for id := 1; id <= 3; id++ {
		fmt.Fprintf(&file, "[[node]]\nid = %d\nclient = %q\npeer = %q\nhttp = %q\ndir = \"n%[1]d\"\n", id, address(), address(), address())
	}
	file.WriteString("pmem_dir = \"pmem3\"\n")

	for name, text := range map[string]string{cluster.ConfigFile: file.String(), "secret": rand.Text(), "password": rand.Text()} {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	return harness.New(t, clustertest.Open(t, options))
}

func startSite(t *testing.T, binary string, l layout) *harness.Site {
	t.Helper()
	s := newSite(t, binary, l)
	s.Launch(s.Members()...)
	s.AwaitReady(s.Nodes()...)
	return s
}

// fill leaves every kind of file and of frame in every shard of every node.
func fill(s *harness.Site) {
	s.T.Helper()
	s.Write(s.Node(1), "small", 1500, 40)
	s.Write(s.Node(2), "medium", 240, 48<<10)
	s.Write(s.Node(3), "largest", 3, kv.MaxValueBytes)
	s.Write(s.Node(1), strings.Repeat("k", kv.MaxKeyBytes-len(harness.Key("", 0))), 3, 16)
	s.Write(s.Node(2), "small", 600, 100)
	s.Write(s.Node(3), "medium", 120, 40<<10)
	s.Delete(s.Node(1), "small", 300)
	s.Delete(s.Node(2), "medium", 20)
	s.Write(s.Node(3), "small", 100, 16)
	for _, node := range s.Config.Nodes {
		for shard := range shards {
			dir := filepath.Join(node.Dir, fmt.Sprint("shard-", shard))
			s.Until(func() error {
				segments, _ := filepath.Glob(filepath.Join(dir, "*.seg"))
				runs, _ := filepath.Glob(filepath.Join(dir, "*.idx"))
				// The open segment and the spare are two.
				sealed := len(segments) - 2
				if node.PmemDir != "" {
					sealed = len(segments)
				}
				if sealed < 1 || len(runs) < 1 {
					return fmt.Errorf("%s has %d sealed segments and %d index runs", dir, sealed, len(runs))
				}
				return nil
			})
		}
	}
}

// change overwrites and deletes some of what fill wrote.
func change(s *harness.Site, node *cluster.Member) {
	s.T.Helper()
	s.Write(node, "small", 400, 60)
	s.Write(node, "medium", 30, 8<<10)
	s.Delete(node, "small", 50)
}

// upAs starts stopped processes from that binary, and waits until each is ready.
func upAs(s *harness.Site, binary string, members ...*cluster.Member) {
	s.T.Helper()
	for _, m := range members {
		m.Binary = binary
	}
	s.Up(members...)
}

func expectRecovery(s *harness.Site, kind string, nodes ...*cluster.Member) {
	s.T.Helper()
	for _, node := range nodes {
		assert.Equal(s.T, kind, s.InfoField(node, "last_recovery_kind"), "the recovery of %s", node)
	}
}

// expectNoRepair catches a store that was only taken in part, and completed from the log or a peer.
func expectNoRepair(s *harness.Site) {
	s.T.Helper()
	for _, m := range s.Members() {
		for line := range strings.Lines(m.Log()) {
			assert.NotContains(s.T, line, "damage", "the log of %s", m)
			assert.NotContains(s.T, line, "rebuil", "the log of %s", m)
		}
	}
}
