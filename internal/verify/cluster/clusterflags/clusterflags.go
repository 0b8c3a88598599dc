// Package clusterflags holds the flags by which commands start a local cluster, or name a configured one.
package clusterflags

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/healkv/heal/internal/config"
	"github.com/healkv/heal/internal/verify/cluster"
)

// Category heads these flags in a command's help.
const Category = "local cluster"

// Flags returns the flags that Options reads, but for those named in without.
func Flags(nodes int, without ...string) []cli.Flag {
	defaults := config.Default()
	text := func(name, value, usage string) cli.Flag {
		return &cli.StringFlag{Name: name, Value: value, Usage: usage, Category: Category}
	}
	return slices.DeleteFunc([]cli.Flag{
		&cli.IntFlag{Name: "nodes", Value: nodes, Usage: "how many nodes", Category: Category},
		text("persistency", string(defaults.Persistency), "`MODEL`: synch, strict, renf, event or scope"),
		text("transport", string(config.TransportTCP), "`KIND`: tcp, rdma or auto"),
		text("medium", string(defaults.Medium), "`KIND`: auto, dax, file or emulated"),
		text("recovery", string(defaults.Recovery), "`KIND`: incremental or full"),
		text("host", "127.0.0.1", "the `IP` of the peer ports: for RoCE, that of the device"),
		&cli.DurationFlag{Name: "lease", Value: defaults.Lease, Usage: "a silent node is removed after this `TIME`", Category: Category},
		&cli.DurationFlag{Name: "heartbeat", DefaultText: "a 25th of the lease", Usage: "the `TIME` between heartbeats", Category: Category},
		text("shards", config.AutoShardsText, "how many shards: a `NUMBER`, or auto for half the cores"),
	}, func(flag cli.Flag) bool { return slices.Contains(without, flag.Names()[0]) })
}

// Options reads the flags, and "dir". An error is one of usage.
func Options(c *cli.Context) (options cluster.Options, err error) {
	options = cluster.Options{Dir: c.String("dir"), Nodes: c.Int("nodes"), Host: c.String("host")}
	if options.Nodes < 1 || options.Nodes > config.MaxNodes {
		return options, fmt.Errorf("--nodes is %d; use 1 to %d", options.Nodes, config.MaxNodes)
	}
	if ip, err := netip.ParseAddr(options.Host); err != nil || ip.IsUnspecified() {
		return options, fmt.Errorf("--host is %q; give one IP address of this machine", options.Host)
	}
	chosen, err := Settings(c)
	options.Configure = func(cfg *config.Config) {
		cfg.Persistency, cfg.Transport, cfg.Medium, cfg.Recovery = chosen.Persistency, chosen.Transport, chosen.Medium, chosen.Recovery
		cfg.Lease, cfg.Heartbeat, cfg.Shards = chosen.Lease, chosen.Heartbeat, chosen.Shards
		// A write must be able to outwait a removal.
		cfg.RequestTimeout, cfg.ColdStartWait = max(cfg.RequestTimeout, 5*cfg.Lease), max(cfg.ColdStartWait, 15*cfg.Lease)
	}
	return options, err
}

// Settings returns a configuration, with made-up processes, that holds the flags' values as a file's would be read.
func Settings(c *cli.Context) (*config.Config, error) {
	cfg := config.Default()
	cfg.Name = "trial"
	cfg.CMs = []config.CM{{ID: 1, Peer: "127.0.0.1:1", Dir: "cm"}}
	cfg.Nodes = []config.Node{{ID: 1, Client: "127.0.0.1:2", Peer: "127.0.0.1:3", Dir: "node"}}
	cfg.Persistency = cmp.Or(config.Persistency(c.String("persistency")), cfg.Persistency)
	cfg.Recovery = cmp.Or(config.Recovery(c.String("recovery")), cfg.Recovery)
	cfg.Transport, cfg.Medium = config.Transport(c.String("transport")), config.Medium(c.String("medium"))
	shards, err := config.ParseShards(cmp.Or(c.String("shards"), config.AutoShardsText))
	if err != nil {
		return cfg, fmt.Errorf("--shards: %w", err)
	}
	cfg.Lease, cfg.Shards = c.Duration("lease"), shards
	cfg.Heartbeat = cmp.Or(c.Duration("heartbeat"), max(cfg.Lease/25, time.Millisecond))
	return cfg, cfg.Validate()
}

// File is --config.
func File() cli.Flag {
	return &cli.StringFlag{Name: "config", Aliases: []string{"c"}, Usage: "the cluster's configuration `FILE`", TakesFile: true}
}

// ID is --id, of a "node" or a "CM".
func ID(of string) cli.Flag {
	return &cli.IntFlag{Name: "id", Usage: "the id `N` of the " + of, DefaultText: "none"}
}
