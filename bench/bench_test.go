package bench

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/healkv/heal/bench/internal/report"
	"github.com/healkv/heal/internal/verify/cluster"
	"github.com/healkv/heal/internal/verify/cluster/clustertest"
)

// command is the real program, in a directory outside the checkout.
func command(t *testing.T, dir, line string) *exec.Cmd {
	cmd := exec.CommandContext(clustertest.Context(t), clustertest.Binary(t), strings.Fields(line)...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "GORACE=atexit_sleep_ms=0 halt_on_error=1")
	return cmd
}

func heal(t *testing.T, dir, line string, wantStatus int) (stdout, stderr string) {
	t.Helper()
	return clustertest.Run(t, wantStatus, command(t, dir, line))
}

// local runs a command that starts its own cluster, which must leave nothing behind.
func local(t *testing.T, line string) string {
	t.Helper()
	dir := t.TempDir()
	stdout, _ := heal(t, dir, line+" --dir .", 0)
	left, _ := os.ReadDir(dir)
	assert.Empty(t, left, "heal %s left files", line)
	return stdout
}

func section(t *testing.T, text string) report.Section {
	t.Helper()
	var r report.Report
	require.NoError(t, json.Unmarshal([]byte(text), &r), text)
	require.Len(t, r.Sections, 1)
	return r.Sections[0]
}

func TestMisuseIsRefusedBeforeAnythingStarts(t *testing.T) {
	for line, want := range map[string]string{
		"bench -w e":                         "range scans",
		"bench -w nowhere":                   "one of mixed, writes, a",
		"bench --clients 0":                  "use 1 to",
		"bench --duration 0":                 "never end",
		"bench --system mongo":               "use heal, etcd",
		"bench --addr localhost":             "HOST:PORT",
		"bench --addr 127.0.0.1:1 --nodes 5": "--nodes has no effect",
		"bench --json --html x":              "unexpected argument",
		"bench --html /dev/null/x":           "cannot be saved",
		"bench --nodes 5 chaos":              "put the flags after",
		"bench chaos --link lo":              "needs --transport rdma",
		"bench chaos --model fast":           "--model",
		"bench chaos --faults 0":             "use at least 1",
		"bench chaos --stories -1":           "use 0 or more",
		"bench chaos --story 0":              "numbered from 1",
		"bench chaos --binary ./nothing":     "--binary",
		"bench experiment nothing":           "no command",
		"bench targets --row speed":          "there is no row",
		"bench node --id 1":                  "--config",
		"demo --nodes 2":                     "at least 3",
		"demo --lease 5ms --heartbeat 4ms":   "raise lease",
		"dev --persistency quick":            "persistency",
		"dev --port 65535":                   "--port",
	} {
		dir := t.TempDir()
		_, stderr := heal(t, dir, line, 2)
		if left, _ := os.ReadDir(dir); !strings.Contains(stderr, want) || len(left) > 0 {
			t.Errorf("heal %s said %q and left %v", line, stderr, left)
		}
	}
}

func TestAWorkloadFileDrivesARunningCluster(t *testing.T) {
	c, dir := clustertest.Start(t, cluster.Options{}), t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(dir, "w"), []byte("recordcount=300\r\noperationcount=700\r\nthreadcount=3\r\n"), 0o600))
	stdout, _ := heal(t, dir, "bench -w w --json - --html out/r.html --config "+c.ConfigPath(), 0)
	if r := section(t, stdout).Runs[0]; r.Operations+r.NotApplied+r.Unknown != 700 || r.Clients != 3 || r.Missing != 0 {
		t.Errorf("got %+v", r)
	}
	if keys, err := c.Call(t.Context(), 2, "DBSIZE"); keys != "300" {
		t.Errorf("the cluster has %s keys (%v)", keys, err)
	}
	if page, err := os.ReadFile(filepath.Join(dir, "out", "r.html")); bytes.Count(page, []byte("<svg")) != 2 {
		t.Errorf("the page lacks its plots (%v)", err)
	}
}

func TestClientsInsideTheNodesAddUp(t *testing.T) {
	r := section(t, local(t, "bench --embedded --records 900 --operations 2000 --clients 2 --lease 2s --json -")).Runs[0]
	if r.Operations+r.NotApplied+r.Unknown != 6000 || r.Clients != 6 || r.Missing != 0 {
		t.Errorf("got %+v", r)
	}
}

func TestDemo(t *testing.T) {
	stdout := local(t, "demo --nodes 3 --records 1000 --clients 6 --duration 1500ms --lease 1s")
	for _, want := range []string{"write stall", "(incremental)", "catchup_to_resp", "all 3 digests agree", "no acknowledged write is missing"} {
		assert.Contains(t, stdout, want)
	}
}

func TestChaos(t *testing.T) {
	rows := section(t, local(t, "bench chaos --nodes 3 --faults 4 --model synch,eventual --lease 400ms --medium emulated --json -")).Rows
	if len(rows) != 2 || rows[1][0] != "event" || rows[1][1] != "2" || rows[1][3] == "0" {
		t.Errorf("got %v", rows)
	}
}

func TestStories(t *testing.T) {
	stories := section(t, local(t, "bench chaos --nodes 3 --stories 3 --json -"))
	if row := stories.Rows[0]; stories.Name != "stories" || row[0] != "3" || row[2] == "0" {
		t.Errorf("got %v: %v", stories.Header, row)
	}
}

func TestATargetIsMeasuredButNotJudgedAtTinySizes(t *testing.T) {
	rows := section(t, local(t, "bench targets --quick --row rejoin --system heal --lease 1s --json -")).Rows
	if len(rows) != 1 || !strings.HasSuffix(rows[0][2], "s") || strings.Contains(rows[0][4], "met") {
		t.Errorf("got %v", rows)
	}
}

func TestEachCaseOfAnExperimentRecoversAsItIsNamed(t *testing.T) {
	experiment := section(t, local(t, "bench experiment difference-size --quick --lease 2s --json -"))
	var kinds []string
	for _, row := range experiment.Rows {
		kinds = append(kinds, row[0]+": "+row[2])
	}
	assert.Equal(t, []string{"incremental: incremental", "difference: difference", "full copy: full"}, slices.Compact(kinds))
	assert.Len(t, experiment.Plots, 3)
}

func TestDevKeepsItsData(t *testing.T) {
	var ports cluster.Ports
	defer ports.Release()
	address, err := ports.Reserve("127.0.0.1")
	require.NoError(t, err)
	_, port, _ := net.SplitHostPort(address)
	dir := t.TempDir()
	for _, run := range []struct{ line, request, reply string }{{"dev --nodes 1 --lease 1s --port " + port, "SET k v", "+OK"}, {"dev", "EXISTS k", ":1"}} {
		dev := command(t, dir, run.line)
		dev.Stderr = os.Stderr
		stdout, _ := dev.StdoutPipe()
		require.NoError(t, dev.Start())
		for lines := bufio.NewScanner(stdout); lines.Scan() && !strings.Contains(lines.Text(), "Ctrl-C"); {
			t.Log(lines.Text())
		}
		conn, err := net.Dial("tcp", address)
		require.NoError(t, err)
		var reply string
		fmt.Fprintf(conn, "%s\r\n", run.request)
		if _, err := fmt.Fscan(conn, &reply); reply != run.reply {
			t.Errorf("%s gave %q (%v)", run.request, reply, err)
		}
		_ = conn.Close()
		_, stderr := heal(t, dir, "dev", 1)
		assert.Contains(t, stderr, "already running", "a second one")
		_ = dev.Process.Signal(syscall.SIGINT)
		require.NoError(t, dev.Wait())
	}
	_, stderr := heal(t, dir, "dev --nodes 5", 2)
	assert.Contains(t, stderr, "has 1", "a flag against the file")
}
