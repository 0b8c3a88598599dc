package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/healkv/heal/internal/config"
	"github.com/healkv/heal/internal/verify/cluster"
)

var autoShards = configure(func(c *config.Config) { c.Shards = config.AutoShards })

func (s *site) giveCores(id, cores int) {
	s.Node(id).Command = func(cmd *exec.Cmd) { cmd.Env = append(cmd.Env, fmt.Sprint("GOMAXPROCS=", cores)) }
}

func (s *site) wantShards(id, count int) {
	s.T.Helper()
	s.Until(func() error {
		info, err := s.Info(s.Ctx, id)
		if err == nil && info.Shards != count {
			err = fmt.Errorf("node %d has %d shards, not %d (%s)", id, info.Shards, count, info.Waiting)
		}
		return err
	})
}

func TestAFoundedClusterKeepsTheShardsThatSuitedItsSmallestNode(t *testing.T) {
	t.Parallel()
	s := prepare(t, autoShards)
	for id, cores := range map[int]int{1: 8, 2: 4, 3: 6} {
		s.giveCores(id, cores)
	}
	s.launch(1, 3)
	s.awaitWaiting(1, "waiting for a CM")
	s.refuses(1, "LOADING", "SET", "early", "x")
	s.Must(s.CM(1).Start())
	s.awaitWaiting(1, "waiting for node 2;")
	s.launch(2)
	s.online()
	s.write(1, "key", 100, 10)
	for id := 1; id <= 3; id++ {
		s.wantShards(id, 2)
		s.giveCores(id, 16)
	}
	empty := func(dir string) { s.Must(os.RemoveAll(dir)) }

	s.kill(3)
	empty(s.NodeConfig(3).Dir)
	s.rejoin(3, "full")
	s.wantShards(3, 2)

	// Only the CM can tell.
	cluster.Kill(s.Members()...)
	empty(s.NodeConfig(3).Dir)
	s.Must(s.CM(1).Start())
	s.launch(3)
	s.wantShards(3, 2)
	s.launch(1, 2)
	s.online()

	// Only the other nodes can, and they come after one that has no data and another number.
	cluster.Kill(s.Members()...)
	empty(s.NodeConfig(3).Dir)
	empty(s.Config.CMs[0].Dir)
	s.Must(s.CM(1).Start())
	s.launch(3)
	s.awaitWaiting(3, "waiting for nodes 1")
	s.Node(3).Kill()
	s.with(func(c *config.Config) { c.Shards = 4 }, func() {
		s.launch(3)
		s.wantShards(3, 4)
	})
	s.launch(1, 2)
	s.awaitFailure(3)
	s.awaitLog(s.Node(3), `shards is "4" on node 3 and "2" on cm 1`)
	empty(s.NodeConfig(3).Dir)
	s.launch(3)
	s.online()
	s.wantShards(3, 2)
	s.verify()

	cluster.Kill(s.Members()...)
	s.with(func(c *config.Config) { c.Shards = 4 }, func() {
		s.healRefuses("cm --id 1", "shards = 2", "shards = 4", "set it back")
		s.healRefuses("node --id 1", "shards = 2", "shards = 4", "set it back")
	})
}

func TestANodeThatWaitsForItsShardsStopsWhenAsked(t *testing.T) {
	t.Parallel()
	s := prepare(t, autoShards)
	s.launch(1)
	s.awaitWaiting(1, "waiting for a CM")
	s.Must(s.Node(1).Terminate(s.Ctx))
	s.startAll()
	s.write(1, "key", 10, 10)
	s.verify()
}

func TestACMWithoutANumberTakesItsNodes(t *testing.T) {
	t.Parallel()
	s := prepare(t, autoShards)
	s.Must(s.CM(1).Start())
	s.launch(1)
	s.awaitWaiting(1, "waiting for nodes 2, 3")
	s.with(func(c *config.Config) { c.Shards = 3 }, func() {
		s.launch(2, 3)
		s.online()
	})
	s.wantShards(1, 3)
}

func TestAClusterCanBeForcedToStartBeforeItsShardsAreChosen(t *testing.T) {
	t.Parallel()
	s := prepare(t, autoShards)
	s.giveCores(1, 8)
	s.giveCores(2, 6)
	s.Must(s.CM(1).Start())
	s.launch(1, 2)
	s.awaitWaiting(1, "waiting for node 3;")
	s.healRefuses("member force-start --id 3 --accept-data-loss", "not waiting to join")
	assert.Contains(t, s.heal("member force-start --id 1 --dry-run"), "starts empty")
	s.wantShards(1, 0)
	s.heal("member force-start --id 1 --accept-data-loss")
	s.online(1, 2)
	s.write(1, "key", 10, 10)
	s.launch(3)
	s.online()
	s.wantShards(3, 3)
	s.verify()
}

func TestADirectoryThatBeganWithAWrongNumberIsToldSo(t *testing.T) {
	t.Parallel()
	s := start(t, configure(func(c *config.Config) { c.Shards = 2 }))
	s.kill(3)
	s.Must(os.RemoveAll(s.NodeConfig(3).Dir))
	s.with(func(c *config.Config) { c.Shards = 5 }, func() { s.healRefuses("node --id 3", `shards is "5" on node 3`) })
	s.healRefuses("node --id 3", "first used with shards = 5", "move it aside")
	report, _ := s.run(1, "doctor", "--id", "3", "--config", s.ConfigPath())
	assert.Contains(t, report, "first used with shards = 5")
	s.with(func(c *config.Config) { c.Shards = config.AutoShards }, func() {
		s.healRefuses("node --id 3", "first used with shards = 5", "move it aside")
	})
}
