// Package experiment measures recovery, its cost, and heal's speed targets
// beside its baselines, on clusters that it starts and removes.
package experiment

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/healkv/heal/bench/internal/load"
	"github.com/healkv/heal/bench/internal/report"
	"github.com/healkv/heal/bench/internal/system"
	"github.com/healkv/heal/internal/config"
)

const (
	valueBytes = 128
	// limit ends an experiment that has gone wrong. None comes near it.
	limit = 90 * time.Minute
)

// Models lists the persistency models.
var Models = []config.Persistency{config.Synch, config.Strict, config.Renf, config.Event, config.Scope}

// Lab is where and how carefully to measure.
type Lab struct {
	Settings system.Settings
	// Quick shrinks every size, to try a command out.
	Quick   bool
	Repeats int // each figure is the median of so many
	// Systems are those to compare, heal first.
	Systems  []string
	Progress *report.Progress
}

// Experiment is one table and its plot.
type Experiment struct {
	Name, Summary string
	// Alias is a second name of the command. If set, it names the section in JSON, and the plot's file.
	Alias     string
	Baselines bool
	run       func(Lab, context.Context) (report.Section, error)
}

// All lists the experiments.
var All = []Experiment{
	{Name: "time-away", run: Lab.timeAway, Summary: "recovery time against time away: incremental, its worst case, and full copy"},
	{Name: "store-size", run: Lab.storeSize, Summary: "recovery time and bytes against the size of the store: incremental, difference and full copy"},
	{Name: "difference-size", run: Lab.differenceSize, Summary: "recovery time and bytes against the keys that differ: incremental, difference and full copy"},
	{Name: "steps", run: Lab.steps, Summary: "recovery time by step, for the five models on 3, 4 and 5 nodes"},
	{Name: "failure-cost", run: Lab.failureCost, Summary: "throughput lost to one failure, for each model, incremental and full copy"},
	{Name: "tracking-cost", run: Lab.trackingCost, Summary: "what incremental recovery costs when nothing fails, for each model"},
	{Name: "baselines", Alias: "peers", Baselines: true, run: Lab.baselines,
		Summary: "rejoin time, bytes sent, write stall and throughput beside etcd, ZooKeeper and Redis"},
}

// Run runs the experiment.
func (e Experiment) Run(ctx context.Context, lab Lab) (report.Section, error) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	lab.Progress.Step("%s: %s", e.Name, e.Summary)
	section, err := e.run(lab, ctx)
	if err != nil {
		return section, fmt.Errorf("%s: %w", e.Name, err)
	}
	section.Name, section.Notes = cmp.Or(e.Alias, e.Name), append(section.Notes, lab.note())
	return section, nil
}

func (l Lab) note() string {
	if l.Quick {
		return "Run with --quick: the sizes are too small for the figures to mean much."
	}
	return fmt.Sprintf("Each time and rate is the median of %d.", l.Repeats)
}

// Ready names every system that is not installed.
func (l Lab) Ready() (err error) {
	for _, name := range l.Systems {
		err = errors.Join(err, system.Installed(name))
	}
	return err
}

// size chooses by Quick.
func size[T any](l Lab, full, quick T) T {
	if l.Quick {
		return quick
	}
	return full
}

// on gives the settings a medium, unless the user chose one.
func (l Lab) on(medium config.Medium) system.Settings {
	return l.Settings.With(func(c *config.Config) {
		if c.Medium == config.MediumAuto {
			c.Medium = medium
		}
	})
}

func (l Lab) describe(s system.Settings, vary bool) string {
	c := s.Config()
	common := fmt.Sprintf("transport %s, medium %s, lease %v, values of %d bytes.", c.Transport, c.Medium, c.Lease, valueBytes)
	if vary {
		return "heal: " + common
	}
	return fmt.Sprintf("heal: %d nodes, %s, %s", s.NodeCount(), c.Persistency, common)
}

func recovering(kind config.Recovery) func(*config.Config) {
	return func(c *config.Config) { c.Recovery = kind }
}

func under(model config.Persistency) func(*config.Config) {
	return func(c *config.Config) { c.Persistency = model }
}

func (l Lab) fill(ctx context.Context, s system.System, records, writes int64) error {
	return load.Fill{Records: records, Writes: writes, ValueBytes: valueBytes, Progress: l.Progress.Filling}.Into(ctx, s.Target())
}

// with runs use on a fresh system that holds so many records.
func (l Lab) with(ctx context.Context, name string, settings system.Settings, records int64, use func(system.System) error) error {
	// A record takes about twice its value in the log, the index and its snapshot.
	if err := settings.NeedSpace(2 * valueBytes * records * int64(settings.NodeCount())); err != nil {
		return err
	}
	s, err := system.Start(ctx, name, settings)
	if err != nil {
		return err
	}
	defer s.Close()
	if err := l.fill(ctx, s, records, 0); err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	if h, ok := s.(*system.Local); ok {
		if err := h.Settle(ctx); err != nil {
			return err
		}
	}
	if err := use(s); err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}

func (l Lab) withHeal(ctx context.Context, settings system.Settings, records int64, use func(*system.Local) error) error {
	return l.with(ctx, system.Heal, settings, records, func(s system.System) error { return use(s.(*system.Local)) })
}

// repeat returns the trial whose key is the median, so that its parts belong together.
func repeat[T any, K cmp.Ordered](l Lab, key func(T) K, trial func(i int) (T, error)) (T, error) {
	trials := make([]T, l.Repeats)
	for i := range trials {
		var err error
		trials[i], err = trial(i)
		if err != nil {
			return trials[i], err
		}
	}
	slices.SortFunc(trials, func(a, b T) int { return cmp.Compare(key(a), key(b)) })
	return trials[len(trials)/2], nil
}

func median[T cmp.Ordered](values []T) T { return slices.Sorted(slices.Values(values))[len(values)/2] }
