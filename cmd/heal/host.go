package main

import "github.com/urfave/cli/v2"

func hostCommands() []*cli.Command { return []*cli.Command{doctorCommand(), rxeCommand()} }

func refuseHostArguments(c *cli.Context) error {
	if c.Args().Present() {
		return usagef("unexpected argument %q; see '%s --help'", c.Args().First(), c.Command.HelpName)
	}
	return nil
}
