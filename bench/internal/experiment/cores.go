package experiment

// What more cores and more shards bring, and what they cost.

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"time"

	"github.com/healkv/heal/bench/internal/embedded"
	"github.com/healkv/heal/bench/internal/load"
	"github.com/healkv/heal/bench/internal/report"
	"github.com/healkv/heal/bench/internal/system"
	"github.com/healkv/heal/bench/internal/workload"
	"github.com/healkv/heal/internal/clock"
	"github.com/healkv/heal/internal/config"
)

// inside runs so many clients inside each node.
func (l Lab) inside(ctx context.Context, settings system.Settings, name string, clients int) (*load.Result, error) {
	duration := size(l, 3*time.Second, 300*time.Millisecond)
	job := embedded.Job{Source: name, Workload: workload.Builtin(name, size[int64](l, 100_000, 2000)), Progress: l.Progress,
		Options: load.Options{Clients: clients, Pipeline: load.MaxPipeline, Warmup: duration / 3, Duration: duration}}
	return job.RunLocal(ctx, settings)
}

func (l Lab) medianInside(ctx context.Context, settings system.Settings, name string, clients int) (*load.Result, error) {
	return repeat(l, func(r *load.Result) float64 { return r.Throughput }, func(int) (*load.Result, error) { return l.inside(ctx, settings, name, clients) })
}

func (l Lab) embeddedRow(ctx context.Context) ([]line, error) {
	settings := l.on(config.MediumEmulated)
	mixed, err := l.medianInside(ctx, settings, "mixed", 8)
	if err != nil {
		return nil, err
	}
	reads, err := l.medianInside(ctx, settings, "c", 1)
	if err != nil {
		return nil, err
	}
	perCore := reads.Throughput / float64(min(runtime.NumCPU(), settings.NodeCount()))
	allocations := ratio(int64(mixed.HotAllocations), mixed.Operations)
	return slices.Concat(
		[]line{{"clients inside the nodes, emulated", perSecond(mixed.Throughput), "at least 2,000,000/s", mixed.Throughput >= 2e6}},
		runs{mixed}.tails("a batch")[:1],
		[]line{
			{"reads alone, per core", perSecond(perCore), "at least 10,000,000/s", perCore >= 1e7},
			// A queue allocates when it grows; once in each batch would be 0.004.
			{"allocations per operation", report.Number(allocations), "none: under 0.001", allocations < 0.001},
			{what: "with those for the upkeep of files and for reports", figure: report.Number(ratio(int64(mixed.Allocations), mixed.Operations))},
		}), nil
}

func withShards(count int) func(*config.Config) { return func(c *config.Config) { c.Shards = count } }

// oneNode has as many shards as it may use cores.
func (l Lab) oneNode(cores int) system.Settings {
	s := l.on(config.MediumEmulated).With(withShards(cores))
	s.Nodes, s.Cores = 1, cores
	return s
}

func (l Lab) shardsRow(ctx context.Context) ([]line, error) {
	var byCores [3]runs
	for range l.Repeats {
		for cores := 1; cores <= 2; cores++ {
			result, err := l.inside(ctx, l.oneNode(cores), "mixed", 4*cores)
			if err != nil {
				return nil, err
			}
			byCores[cores] = append(byCores[cores], result)
		}
	}
	gain := byCores[2].rate() / byCores[1].rate()
	return []line{
		{what: "clients inside one node: one shard on one core, emulated", figure: perSecond(byCores[1].rate())},
		{"two shards on two cores, " + perSecond(byCores[2].rate()), times(gain), "at least 1.7x", gain >= 1.7},
	}, nil
}

func (l Lab) idleRow(ctx context.Context) (lines []line, err error) {
	for _, shards := range []int{1, 16} {
		err = l.withHeal(ctx, l.on(config.MediumFile).With(withShards(shards)), 1000, func(h *system.Local) error {
			span, process := size(l, 5*time.Second, 300*time.Millisecond), h.Node(1).Process()
			if err := clock.Sleep(ctx, span/5); err != nil {
				return err
			}
			before, err := system.CPUTime(process.PID())
			if err := errors.Join(err, clock.Sleep(ctx, span)); err != nil {
				return err
			}
			after, errTime := system.CPUTime(process.PID())
			memory, errMemory := process.AnonymousMemory()
			disk, errDisk := system.DiskUsage(h.NodeConfig(1).Dir)
			share := ratio(after-before, span)
			lines = append(lines,
				line{fmt.Sprintf("an idle node's share of a core, shards = %d", shards), report.Percent(share), "under 5%", share < 0.05},
				line{what: "  its own memory, its files, and its sockets", figure: fmt.Sprintf("%s, %s, %d", report.Bytes(memory), report.Bytes(disk), len(system.Sockets(process.PID())))})
			return errors.Join(errTime, errMemory, errDisk)
		})
		if err != nil {
			return nil, err
		}
	}
	return lines, nil
}

// costsRow gives the processor time of each part of the work, from which docs/performance.md makes its estimate.
func (l Lab) costsRow(ctx context.Context) ([]line, error) {
	var costs []time.Duration
	together := l.on(config.MediumEmulated).With(withShards(1))
	for _, m := range []struct {
		settings system.Settings
		workload string
	}{{l.oneNode(1), "c"}, {l.oneNode(1), "writes"}, {together, "writes"}} {
		result, err := l.medianInside(ctx, m.settings, m.workload, 4)
		if err != nil {
			return nil, err
		}
		costs = append(costs, result.Processor/time.Duration(result.Operations))
	}
	// Each peer has an INV, an ACK and a VAL for each write.
	nodes := time.Duration(together.NodeCount())
	return []line{
		{what: "processor time of a read, with its client's", figure: report.Duration(costs[0])},
		{what: "of a write on a node that is alone, emulated", figure: report.Duration(costs[1])},
		{what: fmt.Sprintf("of a write on all %d nodes together", nodes), figure: report.Duration(costs[2])},
		{what: "of a message, sent and received: the difference", figure: report.Duration((costs[2] - nodes*costs[1]) / max(3*(nodes-1), 1))},
	}, nil
}
