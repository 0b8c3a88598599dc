package experiment

import (
	"context"
	"fmt"
	"time"

	"github.com/healkv/heal/bench/internal/report"
	"github.com/healkv/heal/bench/internal/system"
	"github.com/healkv/heal/internal/config"
)

const noFailover = "Redis has no write stall to compare: without Sentinel nothing replaces its primary."

// compare measures each of systems in turn, alone on the machine.
func compare[T any](l Lab, systems []string, what string, measure func(name string) (T, error)) (map[string]T, error) {
	figures := map[string]T{}
	for _, name := range systems {
		l.Progress.Step("  %s of %s", what, name)
		figure, err := measure(name)
		if err != nil {
			return nil, err
		}
		figures[name] = figure
	}
	return figures, nil
}

type rejoin struct {
	took  time.Duration // from the start of the process to its first read of the last write
	bytes int64
}

// rejoinKeys is the size of the store. The node misses half as many writes, to a tenth of the keys.
func (l Lab) rejoinKeys() int64 { return size[int64](l, 100_000, 1000) }

func (l Lab) rejoin(ctx context.Context, name string, records int64) (r rejoin, err error) {
	err = l.with(ctx, name, l.on(config.MediumFile), records, func(s system.System) error {
		r, err = repeat(l, func(r rejoin) time.Duration { return r.took }, func(trial int) (r rejoin, err error) {
			leader, err := s.Leader(ctx)
			if err != nil {
				return r, err
			}
			victim, last := (leader+3+2)%3, fmt.Sprint("trial ", trial)
			s.Kill(victim)
			if err := settle(ctx, s); err != nil {
				return r, err
			}
			if err := l.fill(ctx, s, l.rejoinKeys()/10, l.rejoinKeys()/2); err != nil {
				return r, err
			}
			if err := system.Put(ctx, s.Target(), "last", last); err != nil {
				return r, err
			}
			started, err := s.Restart(victim)
			if err != nil {
				return r, err
			}
			if err := system.AwaitValue(ctx, s, victim, "last", last); err != nil {
				return r, err
			}
			r.took = time.Since(started)
			r.bytes, err = s.Received(ctx, victim)
			if err != nil {
				return r, err
			}
			return r, settle(ctx, s)
		})
		return err
	})
	return r, err
}

func (l Lab) rejoins(ctx context.Context) (map[string]rejoin, error) {
	return compare(l, l.Systems, "rejoin", func(name string) (rejoin, error) { return l.rejoin(ctx, name, l.rejoinKeys()) })
}

func settle(ctx context.Context, s system.System) error {
	if h, ok := s.(*system.Local); ok {
		return h.Settle(ctx)
	}
	_, err := s.Leader(ctx)
	return err
}

func (l Lab) baselines(ctx context.Context) (report.Section, error) {
	section := report.Section{Title: "Beside the baselines",
		Header: []string{"system", "operations per second", "start to first fresh read", "bytes to the returning node", "write stall"},
		Notes: []string{l.describe(l.on(config.MediumFile), false), system.BaselineNote, noFailover,
			fmt.Sprintf("Throughput is that of 96 connections without pipelining, 80%% reads. The returning node holds %s keys and missed %s writes to %s of them.",
				report.Count(l.rejoinKeys()), report.Count(l.rejoinKeys()/2), report.Count(l.rejoinKeys()/10))}}
	loops, err := l.closedLoops(ctx, l.Systems, manyClients)
	if err != nil {
		return section, err
	}
	rejoins, err := l.rejoins(ctx)
	if err != nil {
		return section, err
	}
	stalls, err := l.stalls(ctx)
	if err != nil {
		return section, err
	}
	plot := report.Plot{Title: "How many times worse than heal", YLabel: "times; below 1 is better than heal", LogY: true,
		Categories: []string{"throughput", "rejoin time", "bytes sent", "write stall"}}
	for _, name := range l.Systems {
		r, own := rejoins[name], rejoins[system.Heal]
		ratios, stall := []float64{loops[system.Heal].rate() / loops[name].rate(), ratio(r.took, own.took), ratio(r.bytes, own.bytes)}, "-"
		if took, ok := stalls[name]; ok {
			ratios, stall = append(ratios, ratio(took, stalls[system.Heal])), report.Duration(took)
		}
		section.AddRow(name, report.Number(loops[name].rate()), report.Duration(r.took), report.Bytes(r.bytes), stall)
		plot.Series = append(plot.Series, report.Series{Name: name, Y: ratios})
	}
	section.Plots = []report.Plot{plot}
	return section, nil
}

func ratio[T ~int64 | ~uint64](a, b T) float64 { return float64(a) / float64(max(b, 1)) }
