package bench

import (
	"slices"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/healkv/heal/bench/internal/chaos"
	"github.com/healkv/heal/bench/internal/demo"
	"github.com/healkv/heal/bench/internal/experiment"
	"github.com/healkv/heal/bench/internal/load"
	"github.com/healkv/heal/bench/internal/workload"
	"github.com/healkv/heal/internal/config"
)

func demoCommand() *cli.Command {
	return &cli.Command{
		Name: "demo", Usage: "start a cluster, load it, kill a node, bring it back and verify", Action: runDemo,
		Flags: append(localFlags(5),
			&cli.DurationFlag{Name: "duration", Value: 6 * time.Second, Usage: "the `TIME` of the load, in thirds: before, during and after the failure"},
			&cli.Int64Flag{Name: "records", Value: 100_000, Usage: "how many keys"},
			&cli.IntFlag{Name: "clients", Value: 40, Usage: "how many connections"},
		),
	}
}

func runDemo(c *cli.Context) error {
	settings, err := localSettings(c, 3)
	if err != nil {
		return err
	}
	d := demo.Demo{Settings: settings, Records: c.Int64("records"), Clients: c.Int("clients"), Duration: c.Duration("duration"),
		Out: c.App.Writer, Progress: progress(c)}
	if d.Duration < time.Second {
		return usagef("--duration is %v; use at least 1s", d.Duration)
	}
	for _, err := range []error{workload.Mixed(d.Records).Validate(), load.Options{Clients: d.Clients, Pipeline: 1}.Validate()} {
		if err != nil {
			return usageError{err}
		}
	}
	defer d.Progress.Clear()
	return d.Run(c.Context)
}

func chaosCommand() *cli.Command {
	return &cli.Command{
		Name: "chaos", Usage: "kill, pause and partition real processes under load, and check the history", Action: runChaos,
		Flags: slices.Concat(localFlags(4, "persistency"), outputFlags(), []cli.Flag{
			&cli.IntFlag{Name: "faults", Value: 50, Usage: "how many faults, shared among the models"},
			&cli.Uint64Flag{Name: "seed", Value: 1, Usage: "fixes the sequence of faults"},
			&cli.StringSliceFlag{Name: "model", DefaultText: "all five", Usage: "the persistency `MODEL,...` to run"},
			&cli.StringFlag{Name: "link", Usage: "with --transport rdma, also take the dummy interface `NETDEV` down and up"},
		}),
	}
}

func runChaos(c *cli.Context) error {
	settings, err := localSettings(c, 3)
	if err != nil {
		return err
	}
	campaign := chaos.Chaos{Settings: settings, Faults: c.Int("faults"), Seed: c.Uint64("seed")}
	if campaign.Faults < 1 {
		return usagef("--faults is %d; use at least 1", campaign.Faults)
	}
	for _, name := range c.StringSlice("model") {
		model, err := config.ParsePersistency(name)
		if err != nil {
			return usagef("--model: %w", err)
		}
		campaign.Models = append(campaign.Models, model)
	}
	if campaign.Models == nil {
		campaign.Models = experiment.Models
	}
	if c.IsSet("link") {
		if settings.Config().Transport != config.TransportRDMA {
			return usagef("--link needs --transport rdma")
		}
		if campaign.Link, err = chaos.OpenLink(c.String("link")); err != nil {
			return usageError{err}
		}
	}
	o, err := newOutput(c)
	if err != nil {
		return err
	}
	campaign.Progress = o.progress
	section, err := campaign.Run(c.Context)
	if err != nil {
		return o.finish(err)
	}
	return o.only(section)
}
