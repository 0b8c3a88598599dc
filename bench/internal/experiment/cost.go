package experiment

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/healkv/heal/bench/internal/load"
	"github.com/healkv/heal/bench/internal/report"
	"github.com/healkv/heal/bench/internal/system"
	"github.com/healkv/heal/bench/internal/workload"
	"github.com/healkv/heal/internal/clock"
	"github.com/healkv/heal/internal/config"
)

// saturating pipelines enough that the nodes set the pace, and not the clients' system calls.
func (l Lab) saturating(duration time.Duration) load.Options {
	return load.Options{Clients: 12, Pipeline: 32, Warmup: duration / 10, Duration: duration, OnSample: l.Progress.Sampling()}
}

// withFailure kills the last node a third into the run, and starts it again a tenth of the run later.
func (l Lab) withFailure(ctx context.Context, h *system.Local, w *workload.Workload, o load.Options) (*load.Result, error) {
	run, err := load.Start(ctx, h.Target(), w, o)
	if err != nil {
		return nil, err
	}
	defer run.Abort()
	victim := len(h.Nodes()) - 1
	if err := clock.Sleep(ctx, o.Duration/3-run.Now()); err != nil {
		return nil, err
	}
	h.Kill(victim)
	if err := clock.Sleep(ctx, o.Duration/10); err != nil {
		return nil, err
	}
	if _, _, err := h.Recover(ctx, victim, recoveryPause); err != nil {
		return nil, err
	}
	result, err := run.Wait()
	if err != nil {
		return nil, err
	}
	return result, h.Settle(ctx)
}

func (l Lab) failureCost(ctx context.Context) (report.Section, error) {
	settings, w := l.on(config.MediumEmulated), workload.Mixed(size[int64](l, 1_000_000, 5000))
	duration := size(l, 5*time.Second, 500*time.Millisecond)
	section := report.Section{Title: "Throughput lost to one failure",
		Header: []string{"model", "recovery", "no failure, per second", "one failure, per second", "lost"},
		Notes: []string{l.describe(settings, true), fmt.Sprintf("%s, for %v. A node is killed after a third of that and started again %v later. "+
			"Where nodes share cores, the others gain the dead one's, which hides some of the loss.", w, duration, duration/10)}}
	plot := report.Plot{Title: section.Title, YLabel: "% lost", Series: []report.Series{{Name: "incremental"}, {Name: "full copy"}}}
	for _, model := range Models {
		plot.Categories = append(plot.Categories, string(model))
		for i, recovery := range []config.Recovery{config.RecoveryIncremental, config.RecoveryFull} {
			var calm, failing []float64
			err := l.withHeal(ctx, settings.With(under(model)).With(recovering(recovery)), w.Records, func(h *system.Local) error {
				for range l.Repeats {
					without, err := load.Measure(ctx, h.Target(), w, l.saturating(duration))
					if err != nil {
						return err
					}
					with, err := l.withFailure(ctx, h, w, l.saturating(duration))
					if err != nil {
						return err
					}
					calm, failing = append(calm, without.Throughput), append(failing, with.Throughput)
				}
				return nil
			})
			if err != nil {
				return section, err
			}
			lost := 1 - median(failing)/median(calm)
			section.AddRow(string(model), string(recovery), report.Number(median(calm)), report.Number(median(failing)), report.Percent(lost))
			plot.Series[i].Y = append(plot.Series[i].Y, 100*lost)
		}
	}
	section.Plots = []report.Plot{plot}
	return section, nil
}

// tracking is throughput with and without what incremental recovery needs.
type tracking struct {
	with, without float64
	costs         []float64 // of each pair of runs
}

// tracking alternates short runs on two clusters, so that a drift in the machine's speed falls on both.
func (l Lab) tracking(ctx context.Context, settings system.Settings) (t tracking, err error) {
	w, duration := workload.Mixed(size[int64](l, 100_000, 2000)), size(l, time.Second, 100*time.Millisecond)
	err = l.withHeal(ctx, settings.With(recovering(config.RecoveryIncremental)), w.Records, func(incremental *system.Local) error {
		return l.withHeal(ctx, settings.With(recovering(config.RecoveryFull)), w.Records, func(full *system.Local) error {
			var rates [2][]float64
			for pair := range size(l, 5, 1) * l.Repeats {
				for _, i := range []int{pair % 2, 1 - pair%2} {
					result, err := load.Measure(ctx, []*system.Local{incremental, full}[i].Target(), w, l.saturating(duration))
					if err != nil {
						return err
					}
					rates[i] = append(rates[i], result.Throughput)
				}
				t.costs = append(t.costs, 1-rates[0][pair]/rates[1][pair])
			}
			t.with, t.without = median(rates[0]), median(rates[1])
			return nil
		})
	})
	return t, err
}

func (l Lab) trackingCost(ctx context.Context) (report.Section, error) {
	settings := l.on(config.MediumEmulated)
	section := report.Section{Title: "The cost of incremental recovery when nothing fails",
		Header: []string{"model", "incremental, per second", "full, per second", "cost", "its middle half"},
		Notes:  []string{l.describe(settings, true), "The cost is the median over pairs of adjacent runs, one on each cluster."}}
	plot := report.Plot{Title: section.Title, YLabel: "operations per second", Series: []report.Series{{Name: "incremental"}, {Name: "full: nothing tracked"}}}
	for _, model := range Models {
		t, err := l.tracking(ctx, settings.With(under(model)))
		if err != nil {
			return section, err
		}
		section.AddRow(string(model), report.Number(t.with), report.Number(t.without), report.Percent(median(t.costs)), t.spread())
		plot.Categories = append(plot.Categories, string(model))
		plot.Series[0].Y, plot.Series[1].Y = append(plot.Series[0].Y, t.with), append(plot.Series[1].Y, t.without)
	}
	section.Plots = []report.Plot{plot}
	return section, nil
}

func (t tracking) spread() string {
	sorted := slices.Sorted(slices.Values(t.costs))
	return report.Percent(sorted[len(sorted)/4]) + " to " + report.Percent(sorted[3*len(sorted)/4])
}
