package main

import (
	"errors"
	"fmt"
	"io"
	"math"
	"os"

	"github.com/healkv/heal/client"
	"github.com/healkv/heal/internal/kv"
	"github.com/urfave/cli/v2"
)

func getCommand() *cli.Command {
	return &cli.Command{
		Name: "get", Usage: "print the value of a key; exit 1 if there is none", ArgsUsage: "KEY",
		HideHelpCommand: true, // "help" and "h" are keys like any other
		Flags:           connectFlags(&cli.BoolFlag{Name: "raw", Usage: "print the value without a final newline"}),
		Action: func(c *cli.Context) error {
			args, err := operands(c, 1, 1)
			if err != nil {
				return err
			}
			cluster, err := connectClient(c)
			if err != nil {
				return err
			}
			defer cluster.Close()
			value, err := cluster.Get(c.Context, args[0])
			if errors.Is(err, client.ErrNotFound) {
				return fmt.Errorf("%w: %q", err, args[0])
			} else if err != nil {
				return err
			}
			if !c.Bool("raw") {
				value = append(value, '\n')
			}
			_, err = c.App.Writer.Write(value)
			return err
		},
	}
}

func putCommand() *cli.Command {
	return &cli.Command{
		Name: "put", Usage: "set a key to VALUE, or to standard input", ArgsUsage: "KEY [VALUE]",
		HideHelpCommand: true,
		Flags:           connectFlags(),
		Action: func(c *cli.Context) error {
			args, err := operands(c, 1, 2)
			if err != nil {
				return err
			}
			value, err := valueToPut(c, args[1:])
			if err != nil {
				return err
			}
			cluster, err := connectClient(c)
			if err != nil {
				return err
			}
			defer cluster.Close()
			if err := cluster.Set(c.Context, args[0], value); err != nil {
				return err
			}
			_, err = fmt.Fprintln(c.App.Writer, "OK")
			return err
		},
	}
}

func valueToPut(c *cli.Context, args []string) ([]byte, error) {
	if len(args) > 0 {
		return []byte(args[0]), nil
	}
	// A terminal or /dev/null: the value was forgotten, and an empty one must not replace the old.
	if input, err := os.Stdin.Stat(); err != nil || input.Mode()&os.ModeCharDevice != 0 {
		return nil, usagef("no value; give it after the key, or pipe it in")
	}
	// Signals only end the context, which a blocked read would not notice.
	type outcome struct {
		value []byte
		err   error
	}
	read := make(chan outcome, 1)
	go func() {
		value, err := io.ReadAll(io.LimitReader(os.Stdin, kv.MaxValueBytes+1))
		read <- outcome{value, err}
	}()
	select {
	case <-c.Done():
		return nil, c.Err()
	case got := <-read:
		if len(got.value) > kv.MaxValueBytes {
			return nil, errors.New("the value is too large: the limit is 1 MiB")
		} else if got.err == nil && len(got.value) == 0 {
			return nil, usagef(`standard input is empty; to store an empty value, give "" after the key`)
		}
		return got.value, got.err
	}
}

func delCommand() *cli.Command {
	return &cli.Command{
		Name: "del", Usage: "delete keys, and print how many existed", ArgsUsage: "KEY...",
		HideHelpCommand: true,
		Flags:           connectFlags(),
		Action: func(c *cli.Context) error {
			keys, err := operands(c, 1, math.MaxInt)
			if err != nil {
				return err
			}
			cluster, err := connectClient(c)
			if err != nil {
				return err
			}
			defer cluster.Close()
			ops := make([]client.Op, len(keys))
			for i, key := range keys {
				ops[i] = client.Delete(key)
			}
			deleted := 0
			var errs []error
			for i, result := range cluster.Do(c.Context, ops...) {
				if result.Err != nil {
					errs = append(errs, fmt.Errorf("%.64q: %w", keys[i], result.Err))
				} else if result.OK {
					deleted++
				}
			}
			_, err = fmt.Fprintln(c.App.Writer, deleted)
			return errors.Join(append(errs, err)...)
		},
	}
}
