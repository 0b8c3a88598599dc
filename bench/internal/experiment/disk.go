package experiment

// Loads that go through the log many times, so that the cleaner and the snapshots are part of them.

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/healkv/heal/bench/internal/load"
	"github.com/healkv/heal/bench/internal/report"
	"github.com/healkv/heal/bench/internal/system"
	"github.com/healkv/heal/bench/internal/workload"
	"github.com/healkv/heal/internal/config"
)

// churn is a load, and what it made the nodes do.
type churn struct {
	*load.Result
	// written is the most that a node gave its disk, and logBytes the longest log at the end.
	written, logBytes int64
	removals          uint64
}

func (c churn) valueBytes(w *workload.Workload) int64 {
	return c.Latency(workload.Update).Count * int64(w.ValueBytes)
}

// churn runs the load twice, and measures the second time, by when the cleaner is at work.
func (l Lab) churn(ctx context.Context, w *workload.Workload, o load.Options, warmup time.Duration) (c churn, err error) {
	err = l.withHeal(ctx, l.on(config.MediumFile), 0, func(h *system.Local) error {
		if err := (load.Fill{Records: w.Records, ValueBytes: w.ValueBytes, Progress: l.Progress.Filling}).Into(ctx, h.Target()); err != nil {
			return err
		}
		o.OnSample = l.Progress.Sampling()
		first := o
		first.Duration, first.Seed = warmup, o.Seed+1
		if _, err := load.Measure(ctx, h.Target(), w, first); err != nil {
			return err
		}
		before, err := h.DiskWrites()
		if err != nil {
			return err
		}
		c.Result, err = load.Measure(ctx, h.Target(), w, o)
		if err != nil {
			return err
		}
		after, err := h.DiskWrites()
		if err != nil {
			return err
		}
		infos, err := h.Infos(ctx)
		for i, info := range infos {
			c.written, c.logBytes, c.removals = max(c.written, after[i]-before[i]), max(c.logBytes, info.LogBytes), c.removals+info.Counters.Removals
		}
		return err
	})
	return c, err
}

func (l Lab) largeValuesRow(ctx context.Context) ([]line, error) {
	w := workload.Builtin("writes", size[int64](l, 1000, 50))
	w.ValueBytes = 64 << 10
	duration, nodes := size(l, 6*time.Second, 300*time.Millisecond), float64(l.Settings.NodeCount())
	var diskRates []float64
	rate := func(c churn) float64 { return c.Throughput * float64(w.ValueBytes) }
	c, err := repeat(l, rate, func(int) (churn, error) {
		diskRate, err := l.Settings.DiskRate(size[int64](l, 512<<20, 8<<20))
		if err != nil {
			return churn{}, err
		}
		diskRates = append(diskRates, diskRate)
		return l.churn(ctx, w, load.Options{Clients: 16, Pipeline: 1, Duration: duration}, duration/2)
	})
	if err != nil {
		return nil, err
	}
	limit, perByte := median(diskRates)/nodes, ratio(c.written, c.valueBytes(w))
	return slices.Concat(
		[]line{{what: fmt.Sprintf("16 connections write 64 KiB values to %s keys, file", report.Count(w.Records)), figure: report.Bytes(int64(rate(c))) + "/s", target: "at least 102 MB/s", met: rate(c) >= 102e6}},
		runs{c.Result}.tails(system.Heal),
		[]line{
			{what: fmt.Sprintf("against a node's share of the disk's rate, %s/s", report.Bytes(int64(limit))), figure: report.Percent(rate(c) / limit)},
			{"bytes that a node writes to disk per byte of those values", report.Number(perByte), "at most 1.2", perByte <= 1.2},
		}), nil
}

func (l Lab) sustainedRow(ctx context.Context) ([]line, error) {
	w, duration := workload.Mixed(size[int64](l, 1_000_000, 2000)), size(l, 2*time.Minute, time.Second)
	c, err := l.churn(ctx, w, load.Options{Clients: pipelines.clients, Pipeline: pipelines.pipeline, Duration: duration, Interval: duration / 120}, duration/8)
	if err != nil {
		return nil, err
	}
	slowest := c.Throughput
	for _, s := range c.Timeline[:len(c.Timeline)-1] { // the last is only what was under way at the end
		slowest = min(slowest, s.Throughput())
	}
	return slices.Concat(
		[]line{{what: fmt.Sprintf("%s for %v on %s keys, file", pipelines.what, duration, report.Count(w.Records)), figure: perSecond(c.Throughput)}},
		runs{c.Result}.tails(system.Heal),
		[]line{
			{what: fmt.Sprintf("the slowest %v", duration/120), figure: perSecond(slowest)},
			{what: "the longest time without a write", figure: report.Duration(c.WriteStall(0, c.Elapsed))},
			{what: "values written, and the log at the end", figure: report.Bytes(c.valueBytes(w)) + ", " + report.Bytes(c.logBytes)},
			{"removals", fmt.Sprint(c.removals), "0", c.removals == 0},
		}), nil
}
