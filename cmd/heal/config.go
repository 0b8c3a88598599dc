package main

import (
	"github.com/healkv/heal/internal/config"
	"github.com/urfave/cli/v2"
)

func configCommand() *cli.Command {
	return &cli.Command{
		Name: "config", Usage: "work with the configuration file",
		Subcommands: []*cli.Command{{
			Name: "check", Usage: "check a configuration, and print it as heal understands it",
			Flags: []cli.Flag{clusterFileFlag()},
			Action: func(c *cli.Context) error {
				if !c.IsSet("config") || c.Args().Present() {
					return usagef("usage: %s --config FILE", c.Command.HelpName)
				}
				cluster, err := config.Load(c.String("config"))
				if err == nil {
					err = cluster.CheckFiles()
				}
				if err != nil {
					return usageError{err}
				}
				_, err = c.App.Writer.Write(cluster.Encode())
				return err
			},
		}},
	}
}
