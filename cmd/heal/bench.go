package main

import (
	"github.com/urfave/cli/v2"

	"github.com/healkv/heal/bench"
)

func benchCommands() []*cli.Command {
	return bench.Commands(func(err error) error { return usageError{err} })
}
