package demo

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/healkv/heal/bench/internal/load"
	"github.com/healkv/heal/bench/internal/report"
)

const barWidth, mostBars = 36, 40

// bars joins samples where a slow removal or recovery has stretched the run.
func (s story) bars() (bars []load.Sample) {
	samples := s.result.Timeline
	samples = samples[:max(len(samples)-1, 1)] // the last is a sliver
	for group := range slices.Chunk(samples, (len(samples)+mostBars-1)/mostBars) {
		var bar load.Sample
		for _, sample := range group {
			bar.At, bar.Length, bar.Reads, bar.Writes = sample.At, bar.Length+sample.Length, bar.Reads+sample.Reads, bar.Writes+sample.Writes
		}
		bars = append(bars, bar)
	}
	return bars
}

func (s story) draw(out io.Writer) {
	samples := s.bars()
	best := slices.MaxFunc(samples, func(a, b load.Sample) int { return cmp.Compare(a.Throughput(), b.Throughput()) })
	fmt.Fprint(out, "\nOperations per second\n\n")
	for _, sample := range samples {
		var events []string
		for _, event := range []struct {
			at   time.Duration
			text string
		}{{s.killed, "killed"}, {s.restarted, "restarted"}, {s.back, "online"}} {
			if sample.At-sample.Length < event.at && event.at <= sample.At {
				events = append(events, event.text)
			}
		}
		bar := strings.Repeat("#", int(barWidth*sample.Throughput()/max(best.Throughput(), 1)+0.5))
		line := fmt.Sprintf("%5.1f s %9s  %-*s", sample.At.Seconds(), report.Number(sample.Throughput()), barWidth, bar)
		if len(events) > 0 {
			line += fmt.Sprintf("  node %d %s", s.victim, strings.Join(events, ", "))
		}
		fmt.Fprintln(out, strings.TrimRight(line, " "))
	}
}

func (s story) explain(out io.Writer) {
	r := s.recovery
	section := report.Section{Title: fmt.Sprintf("The failure and recovery of node %d", s.victim),
		Header: []string{"write stall after the kill", report.Duration(s.result.WriteStall(s.killed, s.restarted))}}
	section.AddRow("caught up", fmt.Sprintf("%s keys, %s (%s)", report.Count(r.Keys), report.Bytes(r.Bytes), r.Kind))
	section.AddRow("local_load", report.Duration(r.LocalLoad))
	section.AddRow("start_to_ack", report.Duration(r.StartToAck))
	section.AddRow("catchup_to_resp", report.Duration(r.CatchupToResp))
	section.AddRow("apply_to_end", report.Duration(r.ApplyToEnd))
	section.AddRow("the three steps together", report.Duration(r.Total))
	section.AddRow("write stall during recovery", report.Duration(s.result.WriteStall(s.restarted, s.back)))
	section.AddRow("operations", fmt.Sprintf("%s succeeded, %s were refused, %s went unanswered",
		report.Count(s.result.Operations), report.Count(s.result.NotApplied), report.Count(s.result.Unknown)))
	section.WriteText(out)
}

// writesBetween counts only samples that lie wholly within the span.
func (s story) writesBetween(from, to time.Duration) (writes int64) {
	for _, sample := range s.result.Timeline {
		if sample.At-sample.Length >= from && sample.At <= to {
			writes += sample.Writes
		}
	}
	return writes
}
