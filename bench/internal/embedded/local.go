package embedded

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/healkv/heal/bench/internal/load"
	"github.com/healkv/heal/bench/internal/report"
	"github.com/healkv/heal/bench/internal/system"
	"github.com/healkv/heal/internal/clock"
	"github.com/healkv/heal/internal/verify/cluster"
)

// RunLocal starts a cluster on this machine whose nodes are 'heal bench node', and adds up their results.
func (j Job) RunLocal(ctx context.Context, settings system.Settings) (*load.Result, error) {
	h, err := system.NewHeal(settings)
	if err != nil {
		return nil, err
	}
	defer h.Close()
	output := func(m *cluster.Member) string { return filepath.Join(h.Dir(), fmt.Sprintf("node%d.json", m.ID)) }
	confined, err := confine(settings.Cores)
	if err != nil {
		return nil, err
	}
	for _, m := range h.Nodes() {
		m.Command = func(cmd *exec.Cmd) {
			cmd.Args = slices.Concat(confined, cmd.Args[:1], []string{"bench"}, cmd.Args[1:], j.arguments(), []string{"--json", output(m)})
			if confined != nil {
				cmd.Path = confined[0]
			}
		}
	}
	for _, m := range h.Members() {
		if err := m.Start(); err != nil {
			return nil, err
		}
	}
	if err := j.awaitExits(ctx, h); err != nil {
		return nil, err
	}
	var parts []*load.Result
	for _, m := range h.Nodes() {
		saved, err := report.Read(output(m))
		if err != nil {
			return nil, err
		}
		parts = append(parts, saved.Sections[0].Runs...)
	}
	return load.Merge(parts)
}

// confine returns the words that run a command on the first so many of this process's cores, or nil for 0.
func confine(cores int) ([]string, error) {
	if cores == 0 {
		return nil, nil
	}
	var allowed unix.CPUSet
	taskset, err := exec.LookPath("taskset")
	if err := errors.Join(err, unix.SchedGetaffinity(0, &allowed)); err != nil {
		return nil, fmt.Errorf("cannot confine a node to its cores: %w; install util-linux", err)
	}
	if allowed.Count() < cores {
		return nil, fmt.Errorf("this needs %d cores, and has %d; leave it out with --skip", cores, allowed.Count())
	}
	var list []string
	for core := 0; len(list) < cores; core++ {
		if allowed.IsSet(core) {
			list = append(list, strconv.Itoa(core))
		}
	}
	return []string{taskset, "--cpu-list", strings.Join(list, ",")}, nil
}

func (j Job) arguments() []string {
	o := j.Options
	return []string{
		"--workload", j.Source, fmt.Sprint("--records=", j.Workload.Records), fmt.Sprint("--value-size=", j.Workload.ValueBytes),
		fmt.Sprint("--clients=", o.Clients), fmt.Sprint("--pipeline=", o.Pipeline), fmt.Sprint("--rate=", o.Rate),
		fmt.Sprint("--warmup=", o.Warmup), fmt.Sprint("--duration=", o.Duration), fmt.Sprint("--operations=", o.Operations),
		fmt.Sprint("--seed=", o.Seed), fmt.Sprint("--skip-load=", j.SkipLoad),
	}
}

// awaitExits needs no limit of its own: every stage in the nodes has one.
func (j Job) awaitExits(ctx context.Context, h *system.Local) error {
	for start := time.Now(); ; {
		running := 0
		for _, m := range h.Nodes() {
			if m.Running() {
				running++
			} else if status, _ := m.Process().Wait(context.WithoutCancel(ctx)); status != 0 {
				return m.Crashed()
			}
		}
		if crashed := h.CM(1).Crashed(); running == 0 || crashed != nil {
			return crashed
		}
		j.Progress.Status("  %.0f s: %d nodes are at work", time.Since(start).Seconds(), running)
		if err := clock.Sleep(ctx, 50*time.Millisecond); err != nil {
			return err
		}
	}
}
