package experiment

// Throughput and latency over TCP, beside the baselines.

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/healkv/heal/bench/internal/load"
	"github.com/healkv/heal/bench/internal/report"
	"github.com/healkv/heal/bench/internal/system"
	"github.com/healkv/heal/bench/internal/workload"
	"github.com/healkv/heal/internal/config"
)

// loop is a closed loop on a built-in workload.
type loop struct {
	what, workload    string
	clients, pipeline int
}

var (
	manyClients = loop{"96 connections, no pipelining", "mixed", 96, 1}
	oneClient   = loop{"one client", "mixed", 1, 1}
	pipelines   = loop{"48 connections, pipelines of 16", "mixed", 48, 16}
)

// runs is one system's trials.
type runs []*load.Result

// closedLoops measures each of systems. They take turns, each time on a new cluster, so that a drift in the machine's speed falls on all.
func (l Lab) closedLoops(ctx context.Context, systems []string, p loop) (map[string]runs, error) {
	all := map[string]runs{}
	for range l.Repeats {
		round, err := compare(l, systems, p.what, func(name string) (*load.Result, error) { return l.closedLoop(ctx, name, p) })
		if err != nil {
			return nil, err
		}
		for name, result := range round {
			all[name] = append(all[name], result)
		}
	}
	return all, nil
}

func (l Lab) closedLoop(ctx context.Context, name string, p loop) (result *load.Result, err error) {
	w := workload.Builtin(p.workload, size[int64](l, 10_000, 500))
	o := load.Options{Clients: p.clients, Pipeline: p.pipeline, Duration: size(l, 3*time.Second, 300*time.Millisecond)}
	o.Warmup = o.Duration / 2
	if name == system.ZooKeeper { // the JVM is slow until it has compiled its hot paths
		o.Warmup = 5 * o.Duration
	}
	err = l.with(ctx, name, l.on(config.MediumFile), w.Records, func(s system.System) error {
		o.OnSample = l.Progress.Sampling()
		result, err = load.Measure(ctx, s.Target(), w, o)
		return err
	})
	return result, err
}

func medianOf[T ~int64 | ~float64](results runs, figure func(*load.Result) T) T {
	var figures []T
	for _, result := range results {
		figures = append(figures, figure(result))
	}
	return median(figures)
}

func (r runs) rate() float64 {
	return medianOf(r, func(r *load.Result) float64 { return r.Throughput })
}

// latency takes the median of each percentile.
func (r runs) latency(kind workload.Kind) load.Latency {
	return load.Latency{
		P50:  medianOf(r, func(r *load.Result) time.Duration { return r.Latency(kind).P50 }),
		P99:  medianOf(r, func(r *load.Result) time.Duration { return r.Latency(kind).P99 }),
		P999: medianOf(r, func(r *load.Result) time.Duration { return r.Latency(kind).P999 }),
	}
}

// tails has a line for each kind of operation that there was.
func (r runs) tails(whose string) (lines []line) {
	for _, kind := range []workload.Kind{workload.Read, workload.Update} {
		if at := r.latency(kind); at.P50 > 0 {
			lines = append(lines, line{what: fmt.Sprintf("  %s's %s: p50, p99, p99.9", whose, kind),
				figure: fmt.Sprintf("%s, %s, %s", report.Duration(at.P50), report.Duration(at.P99), report.Duration(at.P999))})
		}
	}
	return lines
}

func perSecond(rate float64) string { return report.Number(rate) + "/s" }

// rateLines compares heal with those of the systems for which a multiple is wanted.
func (l Lab) rateLines(ctx context.Context, p loop, wanted map[string]float64) ([]line, error) {
	systems := slices.DeleteFunc(slices.Clone(l.Systems), func(name string) bool { return name != system.Heal && wanted[name] == 0 })
	all, err := l.closedLoops(ctx, systems, p)
	if err != nil {
		return nil, err
	}
	own := all[system.Heal]
	lines := append([]line{{what: p.what + ", file", figure: perSecond(own.rate())}}, own.tails(system.Heal)...)
	for _, name := range systems[1:] {
		got := own.rate() / all[name].rate()
		lines = append(lines, line{fmt.Sprintf("against %s, %s", name, perSecond(all[name].rate())), times(got), "at least " + times(wanted[name]), got >= wanted[name]})
		lines = append(lines, all[name].tails(name)...)
	}
	return lines, nil
}

func (l Lab) throughputRow(ctx context.Context) ([]line, error) {
	return l.rateLines(ctx, manyClients, map[string]float64{system.Etcd: 6, system.ZooKeeper: 4, system.Redis: 1.25})
}

func (l Lab) pipelinesRow(ctx context.Context) ([]line, error) {
	mixed, err := l.rateLines(ctx, pipelines, map[string]float64{system.Redis: 2.5})
	if err != nil {
		return nil, err
	}
	writes, err := l.rateLines(ctx, loop{"the same, writes only", "writes", pipelines.clients, pipelines.pipeline}, map[string]float64{system.Redis: 2})
	return append(mixed, writes...), err
}

func (l Lab) latencyRow(ctx context.Context) ([]line, error) {
	all, err := l.closedLoops(ctx, l.Systems, oneClient)
	if err != nil {
		return nil, err
	}
	own := all[system.Heal]
	lines := append([]line{{what: "one client, file", figure: perSecond(own.rate())}}, own.tails(system.Heal)...)
	for _, name := range l.Systems[1:] {
		for kind, most := range []float64{workload.Read: 1.05, workload.Update: 0.9} {
			share := ratio(own.latency(workload.Kind(kind)).P50, all[name].latency(workload.Kind(kind)).P50)
			next := line{what: fmt.Sprintf("the median %s against %s's", workload.Kind(kind), name), figure: times(share), met: share <= most}
			if name == system.Redis {
				next.target = "at most " + times(most)
			}
			lines = append(lines, next)
		}
		lines = append(lines, all[name].tails(name)...)
	}
	return lines, nil
}
