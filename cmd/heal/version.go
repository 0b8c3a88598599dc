package main

import (
	"fmt"
	"runtime"

	"github.com/healkv/heal/internal/version"
	"github.com/urfave/cli/v2"
)

func versionCommand() *cli.Command {
	return &cli.Command{
		Name: "version", Usage: "print the version",
		Action: func(c *cli.Context) error {
			if c.Args().Present() {
				return usagef("usage: %s", c.Command.HelpName)
			}
			_, err := fmt.Fprintf(c.App.Writer, "heal %s (%s, %s/%s)\n", version.String(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
			return err
		},
	}
}
