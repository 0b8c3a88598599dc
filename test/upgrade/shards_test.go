//go:build system

package upgrade

import (
	"os"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/healkv/heal/test/internal/harness"
)

// With etcd, only the nodes' directories say that the cluster has one shard.
func TestAClusterWithTheDefaultShardsKeepsItsOne(t *testing.T) {
	t.Parallel()
	heal := binaries(t)
	s := startSite(t, heal.release, layout{settings: patient, etcd: harness.StartEtcd(t).Endpoint, defaultShards: true})
	s.Write(s.Node(1), "small", 200, 40)
	replace := func(id int) {
		s.Stop(s.Node(id))
		s.Must(os.RemoveAll(s.NodeConfig(id).Dir))
		upAs(s, heal.current, s.Node(id))
		assert.Equal(t, "1", s.InfoField(s.Node(id), "shards"))
	}

	replace(1) // it asks a CM of the release
	s.Stop(s.CMs()...)
	for _, cm := range s.CMs() {
		cm.Binary = heal.current
	}
	s.Launch(s.CMs()...)
	s.InCharge()
	s.AwaitLeases()
	replace(2)
	s.Stop(s.Node(3))
	upAs(s, heal.current, s.Node(3))
	s.Verify()
}
