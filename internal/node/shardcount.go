package node

// With shards = "auto", a node whose directory is new must hear from a CM how many there are, before it has any.

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/healkv/heal/internal/clock"
	"github.com/healkv/heal/internal/config"
	"github.com/healkv/heal/internal/peer"
)

// offerPause is the longest between two questions, and so the most that founding a cluster is put off.
const offerPause = 20 * time.Millisecond

// openShards makes the first instance.
func (n *Node) openShards(count int) {
	n.storage.openShards(n.config, count)
	n.driver = n.newDriver()
	n.instance.Store(newInstance(n))
}

// learnShards asks until a CM tells, and stamps the answer. It returns 0 if ctx ends first.
func (n *Node) learnShards(ctx context.Context) (count int, err error) {
	asking, done := context.WithCancel(ctx)
	var first sync.Once
	var all sync.WaitGroup
	for _, cm := range n.config.CMs {
		all.Go(func() {
			told, refusal := n.askShards(asking, cm)
			first.Do(func() { count, err = told, refusal })
			done()
		})
	}
	all.Wait()
	done()
	if count == 0 {
		return 0, err
	}
	n.log.Info().Int("shards", count).Msg("took the cluster's number of shards")
	return count, n.storage.stampShards(count)
}

func (n *Node) askShards(ctx context.Context, cm config.CM) (int, error) {
	hello := peer.NewHello(n.config, peer.RoleNode, n.self.ID, 0)
	hello.ToRole, hello.ToID = peer.RoleCM, uint8(cm.ID)
	offered := peer.SuggestedShards(len(n.config.Nodes)-1, n.network.RDMA != nil)
	began, logged, heard := clock.Now(), "", false
	for pause := firstRedialPause; ; pause = min(2*pause, offerPause) {
		answer, err := n.network.AskShards(ctx, cm.Peer, hello, offered)
		if refused, ok := errors.AsType[*peer.RefusedError](err); ok {
			return 0, refused
		}
		if answer.Shards > 0 && answer.Shards <= config.MaxShards {
			return answer.Shards, nil
		}
		// A standby's silence must not hide the words of the CM in charge.
		waiting := answer.Waiting
		if err != nil {
			waiting = fmt.Sprintf("waiting for a CM%s (CM %d: %v)", noCMRemedy, cm.ID, err)
		}
		if err == nil || heard {
			n.undecided.Store(&waiting)
		} else {
			n.undecided.CompareAndSwap(nil, &waiting)
		}
		heard = err == nil
		if shown := n.undecided.Load(); *shown == waiting && waiting != logged && ctx.Err() == nil && clock.Now()-began >= waitingLogInterval {
			logged = waiting
			n.log.Warn().Msg(waiting)
		}
		if clock.Sleep(ctx, pause) != nil {
			return 0, nil //nolint:nilerr // the node was asked to stop, or another CM has told
		}
	}
}

// explainShards adds to a refusal where the number came from, if that is neither the configuration nor the cluster.
func (n *Node) explainShards(err error) error {
	dir := n.storage.dir
	if err == nil || n.config.Shards != config.AutoShards || dir.ClusterID() != [16]byte{} || !peer.OverShards(err) {
		return err
	}
	return fmt.Errorf("%w; if they have the same file, directory %s was first used with shards = %d: "+
		"it has never joined a cluster, so move it aside and start again", err, dir.Path(), dir.Shards())
}

// waitingForShards is what Info says until there is an instance.
func (n *Node) waitingForShards() string {
	if waiting := n.undecided.Load(); waiting != nil {
		return *waiting
	}
	return "waiting for a CM" + noCMRemedy
}
