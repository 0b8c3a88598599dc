// Package embedded runs the load's clients inside the nodes' own processes,
// which measures the protocol without a client's network path.
package embedded

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strconv"
	"time"

	"github.com/healkv/heal/bench/internal/load"
	"github.com/healkv/heal/bench/internal/report"
	"github.com/healkv/heal/bench/internal/system"
	"github.com/healkv/heal/bench/internal/workload"
	"github.com/healkv/heal/internal/clock"
	"github.com/healkv/heal/internal/kv"
)

// patience is how long a node waits for the others at each stage.
const patience = 5 * time.Minute

// Job is what each node runs.
type Job struct {
	Source   string // the name or file that Workload came from
	Workload *workload.Workload
	Options  load.Options
	SkipLoad bool
	Progress *report.Progress
}

// Fill writes the job's share of the records, unless SkipLoad is set.
func (j Job) Fill(ctx context.Context, target load.Target) error {
	if j.SkipLoad {
		return nil
	}
	return load.Fill{Records: j.Workload.Records, ValueBytes: j.Workload.ValueBytes, Part: j.Options.Part, Progress: j.Progress.Filling}.Into(ctx, target)
}

// Run is one node's part. It waits until all of nodes are members, writes its
// share of the records, and measures at the same time as the others, whom it
// meets through keys in the store.
func (j Job) Run(ctx context.Context, node kv.Backend, nodes []int) (*load.Result, error) {
	m := meeting{node: node, nodes: slices.Sorted(slices.Values(nodes)), progress: j.Progress}
	if err := m.assemble(ctx); err != nil {
		return nil, err
	}
	info, target := node.Info(), load.Backend(node)
	j.Options.Part = workload.Part{Index: slices.Index(m.nodes, info.Node), Of: len(nodes)}
	if err := j.Fill(ctx, target); err != nil {
		return nil, err
	}
	if err := m.meet(ctx, "loaded"); err != nil {
		return nil, err
	}
	j.Options.OnSample = j.Progress.Sampling()
	runtime.MemProfileRate = 1
	run, err := load.Start(ctx, target, j.Workload, j.Options)
	if err != nil {
		return nil, err
	}
	_ = clock.Sleep(ctx, j.Options.Warmup) // Wait reports an interruption
	before := countAllocations()
	began, errBegan := system.CPUTime(os.Getpid())
	result, err := run.Wait()
	ended, errEnded := system.CPUTime(os.Getpid())
	if err := errors.Join(err, errBegan, errEnded); err != nil {
		return nil, err
	}
	result.Processor = ended - began
	after := countAllocations()
	result.Allocations, result.HotAllocations, result.System = after.all-before.all, after.hot-before.hot, system.Heal
	result.Notes = append(result.Notes, "Clients inside the nodes: "+system.Describe(info)+". Latency is that of a whole batch.")
	// Leaving early would make the others' work lighter.
	return result, m.meet(ctx, "finished")
}

type meeting struct {
	node     kv.Backend
	nodes    []int
	progress *report.Progress
	// epoch is one in which this process was a member, and so later than any of an earlier run.
	epoch uint64
}

func (m *meeting) await(ctx context.Context, lacking func() string) error {
	for deadline := time.Now().Add(patience); ; {
		reason := lacking()
		if reason == "" {
			return nil
		}
		m.progress.Status("  waiting: %s", reason)
		if time.Now().After(deadline) {
			return fmt.Errorf("after %v, %s; run 'heal bench node' for every node of the configuration, beside 'heal cm'", patience, reason)
		}
		if err := clock.Sleep(ctx, 2*time.Millisecond); err != nil {
			return err
		}
	}
}

func (m *meeting) assemble(ctx context.Context) error {
	return m.await(ctx, func() string {
		info := m.node.Info()
		m.epoch = info.Epoch
		if info.State != kv.Online || len(info.Members) < len(m.nodes) {
			return fmt.Sprintf("this node is %s, and the members are %v of %v", info.State, info.Members, m.nodes)
		}
		return ""
	})
}

// meet returns once every node has reached the stage. Each writes its epoch, which tells this run's keys from an earlier one's.
func (m *meeting) meet(ctx context.Context, stage string) error {
	session := m.node.NewSession()
	defer session.Close()
	do := func(kind kv.Kind, id int, value uint64) kv.Op {
		ops := []kv.Op{{Kind: kind, Key: fmt.Appendf(nil, "bench:%s:%d", stage, id), Value: strconv.AppendUint(nil, value, 10)}}
		session.Do(ops)
		return ops[0]
	}
	var announced uint64
	return m.await(ctx, func() (reason string) {
		for _, id := range m.nodes {
			op := do(kv.Get, id, 0)
			if epoch, _ := kv.ParseInt(op.Result); op.Status != kv.OK || uint64(epoch) < m.epoch {
				reason = fmt.Sprintf("node %d has not %s", id, stage)
			}
		}
		// Announcing after the reads leaves an epoch that is recent enough for all whom they saw.
		if info := m.node.Info(); info.Epoch > announced && do(kv.Set, info.Node, info.Epoch).Status == kv.OK {
			announced = info.Epoch
		}
		return reason
	})
}
