package admin

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/healkv/heal/internal/config"
	"github.com/healkv/heal/internal/peer"
	"github.com/healkv/heal/internal/store/vfs"
)

func want(t *testing.T, r Report, level Level, subject, text string) {
	t.Helper()
	for _, finding := range r {
		if finding.Level == level && finding.Subject == subject && strings.Contains(finding.Text, text) {
			return
		}
	}
	var table strings.Builder
	require.NoError(t, r.Print(&table))
	t.Errorf("no %s for %s that mentions %q in:\n%s", level, subject, text, &table)
}

// answer stands in for a running process, and returns its address.
func answer(t *testing.T, endpoint peer.Endpoint, hello peer.Hello) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	go func() {
		_ = endpoint.Serve(t.Context(), listener, func() peer.Hello { return hello }, func(c *peer.Conn) { _ = c.Close() }, nil)
	}()
	return listener.Addr().String()
}

func cluster(t *testing.T) *config.Config {
	cfg := config.Default()
	cfg.Shards = 1
	cfg.Name, cfg.Transport, cfg.Medium = "demo", config.TransportTCP, config.MediumFile
	cfg.Nodes = []config.Node{{ID: 1, Peer: "127.0.0.1:7001", PeerListen: "127.0.0.1:7001", Dir: filepath.Join(t.TempDir(), "new", "n1")}}
	return cfg
}

func TestPeers(t *testing.T) {
	cfg := cluster(t)
	other := peer.NewHello(cfg, peer.RoleNode, 3, 0)
	other.Settings["shards"] = "8"
	cfg.CMs = []config.CM{{ID: 1, Peer: answer(t, peer.Endpoint{}, peer.NewHello(cfg, peer.RoleCM, 1, 0))}}
	cfg.Nodes = append(cfg.Nodes,
		config.Node{ID: 3, Peer: answer(t, peer.Endpoint{}, other)},
		config.Node{ID: 4, Peer: answer(t, peer.Endpoint{Secret: []byte("sesame")}, peer.NewHello(cfg, peer.RoleNode, 4, 0))})
	stopped, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	require.NoError(t, stopped.Close())
	cfg.Nodes = append(cfg.Nodes, config.Node{ID: 2, Peer: stopped.Addr().String()})

	r, err := CheckNode(t.Context(), cfg, 1)
	require.NoError(t, err)
	want(t, r, OK, "cm 1", "answers over tcp")
	want(t, r, Warning, "node 2", "heal node --config FILE --id 2")
	want(t, r, Failure, "node 3", `shards is "1" on the command and "8" on node 3`)
	want(t, r, Failure, "node 4", "secret_file")
	assert.Equal(t, 2, r.Failures(), "failures in %v", r)
	_, err = os.Stat(filepath.Dir(cfg.Nodes[0].Dir))
	assert.Error(t, err, "the check created a directory")
	_, err = CheckNode(t.Context(), cfg, 9)
	assert.Error(t, err, "checked a node that the configuration lacks")
}

func TestMissingRDMAFailsOnlyIfRequired(t *testing.T) {
	cfg := cluster(t)
	cfg.RDMA.Device = "absent0"
	for choice, level := range map[config.Transport]Level{config.TransportAuto: Warning, config.TransportRDMA: Failure} {
		cfg.Transport = choice
		r, err := CheckNode(t.Context(), cfg, 1)
		require.NoError(t, err)
		want(t, r, level, "transport", "rdma: ")
	}
}

func TestDirectories(t *testing.T) {
	dir := t.TempDir()
	file := filepath.Join(dir, "mounts")
	require.NoError(t, os.WriteFile(file, []byte("/dev/a /a ext4 rw,dax=never 0 0\n/dev/pmem0 /b xfs rw,dax=always 0 0\n"), 0o600))
	var r Report
	r.checkDirectories(config.MediumEmulated, config.Node{Dir: filepath.Join(file, "n1"), PmemDir: dir})
	want(t, r, Failure, "dir", "not a directory")
	want(t, r, Warning, "pmem_dir", "loss of power")

	r = nil
	r.checkMounts(file)
	want(t, r, OK, "dax", "/b is mounted")
	assert.Len(t, r, 1)
	r.checkMounts(os.DevNull)
	want(t, r, Warning, "dax", "ndctl")
}

func TestMapLimitIsJudgedByTheDiskAndTheStore(t *testing.T) {
	const tib, defaultLimit = 1 << 40, 65530
	cfg := cluster(t)
	node := cfg.Nodes[0]
	judge := func(limit, diskBytes int64) (r Report) {
		r.judgeMappings(limit, cfg.Shards, measureStores(cfg, node, vfs.Space{Total: diskBytes, Free: diskBytes}))
		return r
	}
	want(t, judge(defaultLimit, tib/2), OK, mapSubject, "is enough")
	want(t, judge(defaultLimit, tib), Warning, mapSubject, "vm.max_map_count=131072")
	want(t, judge(defaultLimit, 4*tib), Warning, mapSubject, "segment_size")
	cfg.SegmentSize = 128 << 20
	want(t, judge(defaultLimit, 4*tib), OK, mapSubject, "is enough")

	shard := filepath.Join(node.Dir, "shard-0")
	require.NoError(t, os.MkdirAll(shard, 0o700))
	for i := range 70 {
		require.NoError(t, os.WriteFile(filepath.Join(shard, fmt.Sprintf("%012d.seg", i)), nil, 0o600))
	}
	want(t, judge(300, tib), Failure, mapSubject, "need 70 already")

	var r Report
	r.checkMappings(cfg, node)
	require.Len(t, r, 1)
	require.NotEqual(t, Failure, r[0].Level, "on this host: %+v", r)
}
