//go:build rdma

package upgrade

import (
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// The release sends messages into slots, and today's nodes into a ring, so a half-upgraded cluster has links of both kinds.
func TestRDMAUpgradeNodeByNode(t *testing.T) {
	host := os.Getenv("HEAL_TEST_RDMA_ADDR")
	require.NotEmpty(t, host, "HEAL_TEST_RDMA_ADDR is not set; run this through hack/test-rdma")
	heal := binaries(t)
	s := startSite(t, heal.release, layout{rdmaHost: host, settings: `
heartbeat       = "100ms"
lease           = "4s"
cold_start_wait = "1m"
request_timeout = "20s"
`})
	// Each node sends frames that fit a slot, and frames that do not.
	writeEverywhere := func() {
		for _, node := range s.Running() {
			s.Write(node, "small", 60, 40)
			s.Write(node, "large", 6, 100<<10)
		}
	}
	writeEverywhere()
	s.Stop(s.CM(1))
	upAs(s, heal.current, s.CM(1))
	s.AwaitLeases()
	for _, node := range s.Nodes() {
		s.Stop(node)
		writeEverywhere()
		upAs(s, heal.current, node)
		expectRecovery(s, "incremental", node)
		assert.Equal(t, "rdma", s.InfoField(node, "transport"))
		writeEverywhere()
	}
	s.Verify()
	expectNoRepair(s)
}
