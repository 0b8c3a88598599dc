package main

import "github.com/urfave/cli/v2"

func hostCommands() []*cli.Command { return nil }
