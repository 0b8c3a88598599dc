package experiment

import (
	"context"
	"fmt"
	"slices"

	"github.com/healkv/heal/bench/internal/report"
	"github.com/healkv/heal/bench/internal/system"
	"github.com/healkv/heal/internal/config"
)

// line is one figure beside its target. Without a target it is only shown.
type line struct {
	what, figure, target string
	met                  bool
}

// Row is a group of targets that one measurement decides.
type Row struct {
	Name      string
	Baselines bool
	measure   func(Lab, context.Context) ([]line, error)
}

// Rows lists the speed targets.
var Rows = []Row{
	{"throughput", true, Lab.throughputRow},
	{"latency", true, Lab.latencyRow},
	{"pipelines", true, Lab.pipelinesRow},
	{"large-values", false, Lab.largeValuesRow},
	{"sustained", false, Lab.sustainedRow},
	{"rejoin", true, Lab.rejoinRow},
	{"rejoin-large", false, Lab.rejoinLargeRow},
	{"stall", true, Lab.stallRow},
	{"stall-large", true, Lab.stallLargeRow},
	{"paused", false, Lab.pausedRow},
	{"false-removal", false, Lab.falseRemovalRow},
	{"catch-up", false, Lab.catchUpRow},
	{"full-copy", false, Lab.fullCopyRow},
	{"difference", false, Lab.differenceRow},
	{"sums", false, Lab.sumsRow},
	{"embedded", false, Lab.embeddedRow},
	{"shards", false, Lab.shardsRow},
	{"costs", false, Lab.costsRow},
	{"tracking", false, Lab.trackingRow},
	{"memory", false, Lab.memoryRow},
	{"idle", false, Lab.idleRow},
	{"batching", false, Lab.batchingRow},
}

// Targets measures rows. After an error the section holds the rows before it.
func (l Lab) Targets(ctx context.Context, rows []Row) (report.Section, error) {
	section := report.Section{Name: "targets", Title: "Speed targets", Header: []string{"row", "what", "measured", "target", ""},
		Notes: []string{l.describe(l.Settings, false) + " Where the medium is auto, each row takes the one it names.", l.note()}}
	if len(l.Systems) > 1 && slices.ContainsFunc(rows, func(r Row) bool { return r.Baselines }) {
		section.Notes = append(section.Notes, system.BaselineNote)
	}
	for _, row := range rows {
		l.Progress.Step("%s", row.Name)
		bounded, cancel := context.WithTimeout(ctx, limit)
		lines, err := row.measure(l, bounded)
		cancel()
		if err != nil {
			return section, fmt.Errorf("%s: %w", row.Name, err)
		}
		for _, line := range lines {
			section.AddRow(row.Name, line.what, line.figure, line.target, l.verdict(line))
		}
	}
	return section, nil
}

func (l Lab) verdict(line line) string {
	switch {
	case line.target == "":
		return ""
	case l.Quick:
		return "not judged"
	case line.met:
		return "met"
	}
	return "MISSED"
}

func times(x float64) string { return report.Number(x) + "x" }

func (l Lab) rejoinRow(ctx context.Context) ([]line, error) {
	rejoins, err := l.rejoins(ctx)
	own := rejoins[system.Heal].took
	lines := []line{{what: fmt.Sprintf("start to first fresh read, %s keys, file", report.Count(l.rejoinKeys())), figure: report.Duration(own)}}
	for _, name := range l.Systems[1:] {
		faster := ratio(rejoins[name].took, own)
		lines = append(lines, line{fmt.Sprintf("against %s, %s", name, report.Duration(rejoins[name].took)), times(faster) + " faster", "at least 10x", faster >= 10})
	}
	return lines, err
}

func (l Lab) rejoinLargeRow(ctx context.Context) ([]line, error) {
	small, err := l.rejoin(ctx, system.Heal, l.rejoinKeys())
	if err != nil {
		return nil, err
	}
	large, err := l.rejoin(ctx, system.Heal, 100*l.rejoinKeys())
	longer := ratio(large.took, small.took)
	return []line{
		{what: fmt.Sprintf("start to first fresh read, %s keys, file", report.Count(100*l.rejoinKeys())), figure: report.Duration(large.took)},
		{"against a hundredth of the keys, " + report.Duration(small.took), times(longer), "at most 2x", longer <= 2},
	}, err
}

func (l Lab) trackingRow(ctx context.Context) ([]line, error) {
	t, err := l.tracking(ctx, l.on(config.MediumEmulated))
	if err != nil {
		return nil, err
	}
	cost := median(t.costs)
	return []line{{"cost of recovery support, emulated", fmt.Sprintf("%s (%s)", report.Percent(cost), t.spread()), "under 2%", cost < 0.02}}, nil
}
