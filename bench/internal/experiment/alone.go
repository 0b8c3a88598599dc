package experiment

import (
	"context"
	"fmt"
	"time"

	"github.com/healkv/heal/bench/internal/load"
	"github.com/healkv/heal/bench/internal/report"
	"github.com/healkv/heal/bench/internal/system"
	"github.com/healkv/heal/bench/internal/workload"
	"github.com/healkv/heal/internal/config"
	"github.com/healkv/heal/internal/kv"
)

// These are the targets that need no baseline.

// counters adds up those of all nodes.
func counters(ctx context.Context, h *system.Local) (sum kv.Counters, err error) {
	infos, err := h.Infos(ctx)
	for _, info := range infos {
		c := info.Counters
		sum.Writes, sum.Removals, sum.MessagesSent = sum.Writes+c.Writes, sum.Removals+c.Removals, sum.MessagesSent+c.MessagesSent
		sum.Sends, sum.Doorbells, sum.CgoCalls = sum.Sends+c.Sends, sum.Doorbells+c.Doorbells, sum.CgoCalls+c.CgoCalls
		sum.Sleeps, sum.WindowBytes, sum.BytesSent = sum.Sleeps+c.Sleeps, sum.WindowBytes+c.WindowBytes, sum.BytesSent+c.BytesSent
		sum.Steps, sum.PolledSteps, sum.Yields = sum.Steps+c.Steps, sum.PolledSteps+c.PolledSteps, sum.Yields+c.Yields
		sum.ReceiverNotReady = max(sum.ReceiverNotReady, c.ReceiverNotReady) // it is the shared port's
	}
	return sum, err
}

// saturate returns the nodes' counters before and after a load.
func (l Lab) saturate(ctx context.Context, medium config.Medium, o load.Options) (before, after kv.Counters, err error) {
	w := workload.Mixed(size[int64](l, 100_000, 2000))
	o.OnSample = l.Progress.Sampling()
	err = l.withHeal(ctx, l.on(medium), w.Records, func(h *system.Local) error {
		before, err = counters(ctx, h)
		if err != nil {
			return err
		}
		_, err = load.Measure(ctx, h.Target(), w, o)
		if err != nil {
			return err
		}
		after, err = counters(ctx, h)
		return err
	})
	return before, after, err
}

func (l Lab) falseRemovalRow(ctx context.Context) ([]line, error) {
	duration := size(l, 10*time.Minute, time.Second)
	_, after, err := l.saturate(ctx, config.MediumFile, load.Options{Clients: 96, Pipeline: 16, Duration: duration})
	return []line{{fmt.Sprintf("removals in %v at saturation, file", duration), fmt.Sprint(after.Removals), "0", after.Removals == 0}}, err
}

func (l Lab) batchingRow(ctx context.Context) ([]line, error) {
	before, after, err := l.saturate(ctx, config.MediumEmulated, load.Options{Clients: 12, Pipeline: 256, Duration: size(l, 20*time.Second, time.Second)})
	writes, batch := after.Writes-before.Writes, ratio(after.MessagesSent-before.MessagesSent, after.Sends-before.Sends)
	if after.Doorbells == 0 {
		return []line{{what: "messages per write to a socket; the targets are for --transport rdma", figure: report.Number(batch)}}, err
	}
	steps, sends := after.Steps-before.Steps, after.Sends-before.Sends
	calls, doorbells := ratio(after.CgoCalls-before.CgoCalls, writes), ratio(after.Doorbells-before.Doorbells, writes)
	cgoCalls := line{"cgo calls per write, all nodes together", report.Number(calls), "at most 0.25", calls <= 0.25}
	if after.PolledSteps > 0 {
		cgoCalls.what, cgoCalls.target = cgoCalls.what+", with the pollers' that find nothing", ""
	}
	return []line{
		{"messages per SEND", report.Number(batch), "at least 16", batch >= 16},
		cgoCalls,
		{"doorbells for sends per write, all nodes together", report.Number(doorbells), "at most 0.25", doorbells <= 0.25},
		{"receiver-not-ready retries", fmt.Sprint(after.ReceiverNotReady), "0", after.ReceiverNotReady == 0},
		{what: "steps that a poller ran", figure: report.Percent(ratio(after.PolledSteps-before.PolledSteps, steps))},
		{what: "sleeps on a link, and yields, per step", figure: report.Number(ratio(after.Sleeps-before.Sleeps, steps)) + ", " + report.Number(ratio(after.Yields-before.Yields, steps))},
		{what: "bytes per send, and those of the window that it takes", figure: report.Number(ratio(after.BytesSent-before.BytesSent, sends)) + ", " + report.Number(ratio(after.WindowBytes-before.WindowBytes, sends))},
	}, err
}

// catchUpKeys is how many records make 20 MB of keys and values, or a hundredth of that.
func (l Lab) catchUpKeys() int64 { return size[int64](l, 20e6, 2e5) / (workload.KeyBytes + valueBytes) }

func (o outage) line(what string, most time.Duration) line {
	return line{fmt.Sprintf("%s, emulated (%s, %s)", what, o.Kind, report.Bytes(o.Bytes)), report.Duration(o.Total), "at most " + report.Duration(most), o.Total <= most}
}

func (l Lab) catchUpRow(ctx context.Context) (lines []line, err error) {
	missed := l.catchUpKeys()
	err = l.withHeal(ctx, l.on(config.MediumEmulated), 2*missed, func(h *system.Local) error {
		idle, err := l.missing(ctx, h, missed)
		if err != nil {
			return err
		}
		// The load keeps to the keys that are missed anyway, and to the nodes that stay.
		stay := h.Dialers(h.Nodes()[:len(h.Nodes())-1]...)
		run, err := load.Start(ctx, stay, workload.Mixed(missed), load.Options{Clients: 96, Pipeline: 1})
		if err != nil {
			return err
		}
		defer run.Abort()
		loaded, err := l.missing(ctx, h, missed)
		if err != nil {
			return err
		}
		lines = []line{idle.line("idle", 60*time.Millisecond), loaded.line("under 96 connections", 120*time.Millisecond)}
		_, err = run.Stop()
		return err
	})
	return lines, err
}

func (l Lab) fullCopyRow(ctx context.Context) (lines []line, err error) {
	err = l.withHeal(ctx, l.on(config.MediumEmulated), 100*l.catchUpKeys(), func(h *system.Local) error {
		incremental, err := l.missing(ctx, h, l.catchUpKeys())
		if err != nil {
			return err
		}
		full, err := l.emptied(ctx, h)
		faster := ratio(full.Total, incremental.Total)
		lines = []line{
			full.line("an empty directory", 8*time.Second),
			{fmt.Sprintf("against %s in %s (%s)", report.Bytes(incremental.Bytes), report.Duration(incremental.Total), incremental.Kind),
				times(faster) + " slower", "at least 50x", faster >= 50},
		}
		return err
	})
	return lines, err
}

func (l Lab) memoryRow(ctx context.Context) (lines []line, err error) {
	records := size[int64](l, 10_000_000, 50_000)
	err = l.withHeal(ctx, l.on(config.MediumEmulated), records, func(h *system.Local) error {
		info, err := h.Info(ctx, 1)
		if err != nil {
			return err
		}
		anonymous, err := h.Node(1).Process().AnonymousMemory()
		// The index is anonymous memory unless it was mapped from a snapshot.
		index, rest := ratio(info.IndexBytes, records), ratio(max(anonymous-info.IndexBytes, 0), records)
		header := ratio(info.LiveBytes, records) - workload.KeyBytes - valueBytes
		total := index + header + rest
		lines = []line{{fmt.Sprintf("bytes per key beyond key and value, %s keys", report.Count(records)),
			fmt.Sprintf("%.1f (index %.1f, log %.1f, other %.1f)", total, index, header, rest), "at most 64", total <= 64}}
		return err
	})
	return lines, err
}
