package main

import "github.com/urfave/cli/v2"

func clientCommands() []*cli.Command { return nil }
