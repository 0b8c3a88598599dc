//go:build rdma

package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/healkv/heal/internal/config"
	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/verify/cluster"
	"github.com/healkv/heal/internal/verify/cluster/clustertest"
	"github.com/healkv/heal/rdma"
)

func startOverVerbs(t *testing.T, options ...option) *site {
	t.Helper()
	require.True(t, clustertest.RDMA(), "HEAL_TEST_RDMA_ADDR is not set; run this through hack/test-rdma")
	return start(t, options...)
}

// packets is what the port has sent, by soft-RoCE's name for it or by hardware's.
func (s *site) packets() uint64 {
	s.T.Helper()
	info := s.info(1)
	counters, err := rdma.Counters(info.RDMADevice, info.RDMAPort)
	s.Must(err)
	return counters["sent_pkts"] + counters["port_xmit_packets"]
}

// overVerbs runs a scenario, and checks that verbs carried it and that DAX held it, where there is a mount.
func overVerbs(t *testing.T, scenario func(*site)) {
	s := startOverVerbs(t)
	before, sent := s.packets(), uint64(0)
	scenario(s)
	for id := 1; id <= 3; id++ {
		info := s.info(id)
		if c := info.Counters; info.Transport != "rdma" || c.Sends == 0 || c.Doorbells == 0 {
			t.Errorf("node %d uses %s, with %d SENDs and %d doorbells", id, info.Transport, c.Sends, c.Doorbells)
		}
		if os.Getenv("HEAL_TEST_DAX_DIR") != "" && info.Medium != "dax" {
			t.Errorf("node %d has its log on %s", id, info.Medium)
		}
		sent += info.Counters.BytesSent
	}
	// No packet holds more than 4 KiB.
	packets := s.packets() - before
	assert.GreaterOrEqual(t, packets, sent/4096, "the device's packets, for the %d bytes that the nodes sent", sent)
	assert.NotZero(t, packets)
	t.Logf("the nodes sent %d bytes, and the device %d packets", sent, packets)
}

func TestRDMAKilledNodeFetchesOnlyWhatItMissed(t *testing.T) {
	overVerbs(t, func(s *site) { fetchesOnlyWhatItMissed(s, 300) })
}

func TestRDMAFrozenNodeNeverAnswersStaleAndRejoins(t *testing.T) { overVerbs(t, freezeAndWake) }

func TestRDMANodeWithAnEmptyDirectoryGetsAFullCopy(t *testing.T) {
	overVerbs(t, func(s *site) {
		loseDiskAndCopy(s, 2000)
		info := s.info(3)
		assert.GreaterOrEqual(t, info.Counters.BytesReceived, uint64(info.LastRecovery.Bytes), "not all of the copy came over verbs")
	})
}

// With four cores a busy shard polls. No increment may be lost or doubled as pollers come and go, and a node with them.
func TestRDMAPollersLoseNothing(t *testing.T) {
	s := startOverVerbs(t, func(o *cluster.Options) { o.Env = append(o.Env, "GOMAXPROCS=4") }, configure(func(c *config.Config) { c.Shards = 1 }))
	var acknowledged atomic.Int64
	round := func(ids ...int) {
		var clients sync.WaitGroup
		for i := range 4 * len(ids) {
			c := s.Dial(ids[i%len(ids)])
			clients.Go(func() {
				for range 50 {
					_, err := c.Add(s.Ctx, fmt.Sprint("counter", i%3), 1)
					assert.NoError(t, err)
					acknowledged.Add(1)
				}
			})
		}
		clients.Wait()
	}
	round(1, 2, 3)
	s.kill(3)
	round(1, 2)
	s.rejoin(3, "incremental")
	round(1, 2, 3)
	var total int64
	for id := 1; id <= 3; id++ {
		count, err := strconv.ParseInt(s.call(id, "GET", fmt.Sprint("counter", id-1)), 10, 64)
		s.Must(err)
		total += count
		assert.NotZero(t, s.info(id).Counters.PolledSteps, "node %d never polled", id)
	}
	assert.Equal(t, acknowledged.Load(), total)
	s.stop(1)
}

func TestRDMADifferenceAndMend(t *testing.T) {
	t.Run("difference", func(t *testing.T) { overVerbs(t, oldCopyIsRepaired) })
	t.Run("mend", func(t *testing.T) { overVerbs(t, func(s *site) { mendsOneRecord(s, readsRight) }) })
}

func TestDAXKillingEverythingLosesNoAcknowledgedWrite(t *testing.T) {
	require.NotEmpty(t, os.Getenv("HEAL_TEST_DAX_DIR"), "HEAL_TEST_DAX_DIR is not set; run this through hack/test-rdma")
	overVerbs(t, func(s *site) { killEverything(s, 100) })
}

var verbsResource = regexp.MustCompile(`\b(qp|mr|cq) (\d+)`)

// It counts the whole device's objects, which on a shared host would be others' too.
func TestGuestRejoinsLeakNothing(t *testing.T) {
	for name, absence := range absences {
		t.Run(name, func(t *testing.T) {
			s := startOverVerbs(t)
			leaksNothing(s, absence, 3, func() map[string]int64 {
				summary, err := exec.Command("rdma", "resource", "show", s.info(1).RDMADevice).Output()
				s.Must(err)
				counts := s.resources()
				for _, match := range verbsResource.FindAllStringSubmatch(string(summary), -1) {
					counts[match[1]+" objects"], _ = strconv.ParseInt(match[2], 10, 64)
				}
				if counts["qp objects"] < 12 || counts["mr objects"] < 12 {
					t.Fatalf("the links of three nodes are not in: %s", summary)
				}
				return counts
			})
		})
	}
}

func TestGuestWallClockJumpsChangeNothing(t *testing.T) {
	// The variable alone could be set by mistake. Only the guest has the host's files as its root.
	mounts, _ := os.ReadFile("/proc/self/mounts")
	if os.Getenv("HEAL_TEST_GUEST") != "1" || !regexp.MustCompile(`(?m)^root / 9p ro,`).Match(mounts) {
		t.Fatal("this sets the clock, and so runs only in the guest of hack/test-rdma")
	}
	jump := func(by time.Duration) {
		now := unix.NsecToTimespec(time.Now().Add(by).UnixNano())
		require.NoError(t, unix.ClockSettime(unix.CLOCK_REALTIME, &now))
	}
	s := startOverVerbs(t)
	s.leased(1, 2, 3)
	load, before := s.traffic(1, 2), s.info(1)
	for _, by := range []time.Duration{time.Hour, -2 * time.Hour} {
		jump(by)
		s.throughout(s.Config.Lease*3/2, func() {
			if now := s.info(1); now.Epoch != before.Epoch || now.Lease > s.Config.Lease || now.Uptime > before.Uptime+time.Hour/2 {
				t.Fatalf("after a jump of %v: epoch %d, lease %v, uptime %v", by, now.Epoch, now.Lease, now.Uptime)
			}
		})
		s.leased(1, 2, 3)
	}
	// A lease still runs out, with the clock set back.
	s.CM(1).Pause()
	s.await(3, "lost its lease", func(i kv.Info) bool { return i.Lease == 0 })
	s.CM(1).Resume()
	jump(time.Hour)
	load.flows(1, 2)
	load.finish(1, 2)
	s.verify()
}
