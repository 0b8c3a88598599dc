package load

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"

	"github.com/healkv/heal/bench/internal/workload"
)

const longestLatency = time.Hour

// Two digits keep a percentile within 1%, and a client's histogram at 37 KB.
func newHistogram() *hdrhistogram.Histogram { return hdrhistogram.New(1, int64(longestLatency), 2) }

// Result is what one run measured. Only operations that succeeded count towards throughput and latency.
type Result struct {
	System     string        `json:"system"`
	Workload   string        `json:"workload"`
	Shape      string        `json:"shape"`
	Notes      []string      `json:"notes,omitempty"`
	Clients    int           `json:"clients"`
	Pipeline   int           `json:"pipeline"`
	Rate       float64       `json:"rate,omitempty"`
	Elapsed    time.Duration `json:"elapsed_ns"`
	Operations int64         `json:"operations"`
	Throughput float64       `json:"throughput"`
	NotApplied int64         `json:"not_applied"`
	Unknown    int64         `json:"unknown"`
	Missing    int64         `json:"missing"` // reads that found no record
	Unsent     int64         `json:"unsent"`  // due at a fixed rate, but the store was too far behind
	// Allocations counts heap objects of the whole node, where the clients ran inside it.
	Allocations uint64 `json:"allocations,omitempty"`
	// HotAllocations leaves out those for the upkeep of files and for this report.
	HotAllocations uint64 `json:"hot_allocations,omitempty"`
	// Processor is the time that the whole node ran for, where the clients ran inside it.
	Processor time.Duration `json:"processor_ns,omitempty"`
	Latencies []Latency     `json:"latencies"`
	Timeline  []Sample      `json:"timeline"`
}

// Latency sums up one kind of operation.
type Latency struct {
	Kind  string        `json:"kind"`
	Count int64         `json:"count"`
	Mean  time.Duration `json:"mean_ns"`
	P50   time.Duration `json:"p50_ns"`
	P90   time.Duration `json:"p90_ns"`
	P99   time.Duration `json:"p99_ns"`
	P999  time.Duration `json:"p999_ns"`
	Max   time.Duration `json:"max_ns"`
	// Encoded is the whole HdrHistogram, in nanoseconds, in its compressed V2 encoding.
	Encoded string `json:"hdr"`
}

// Sample is the interval that ends At.
type Sample struct {
	At     time.Duration `json:"at_ns"`
	Length time.Duration `json:"length_ns"`
	Reads  int64         `json:"reads"`
	Writes int64         `json:"writes"`
	Failed int64         `json:"failed"`
	// WriteGap is the longest time without any client's write succeeding that ended in this interval.
	WriteGap time.Duration `json:"write_gap_ns"`
}

// Throughput is in operations per second.
func (s Sample) Throughput() float64 { return float64(s.Reads+s.Writes) / max(s.Length, 1).Seconds() }

func (r *Run) result() *Result {
	result := &Result{Workload: r.workload.Name, Shape: r.workload.String(), Notes: slices.Clone(r.workload.Notes),
		Clients: r.options.Clients, Pipeline: r.options.Pipeline, Rate: r.options.Rate,
		Elapsed: r.timeline[len(r.timeline)-1].At, Timeline: r.timeline}
	if r.options.Rate > 0 && r.options.Operations == 0 { // the last operation is due before the schedule ends
		result.Elapsed = max(result.Elapsed, r.options.Duration)
	}
	for _, c := range r.clients {
		result.Operations += c.reads.Load() + c.writes.Load()
		result.NotApplied += c.notApplied.Load()
		result.Unknown += c.unknown.Load()
		result.Missing += c.missing
		result.Unsent += c.unsent
	}
	result.Throughput = float64(result.Operations) / max(result.Elapsed, 1).Seconds()
	for kind := range workload.Kind(workload.Kinds) {
		all := newHistogram()
		for _, c := range r.clients {
			if c.latencies[kind] != nil {
				all.Merge(c.latencies[kind])
			}
		}
		if all.TotalCount() > 0 {
			result.Latencies = append(result.Latencies, summarize(kind.String(), all))
		}
	}
	return result
}

func summarize(kind string, h *hdrhistogram.Histogram) Latency {
	at := func(percentile float64) time.Duration { return time.Duration(h.ValueAtPercentile(percentile)) }
	encoded, _ := h.Encode(hdrhistogram.V2CompressedEncodingCookieBase) // fails only for another encoding
	return Latency{kind, h.TotalCount(), time.Duration(h.Mean()), at(50), at(90), at(99), at(99.9), time.Duration(h.Max()), string(encoded)}
}

// Histogram decodes the whole distribution.
func (l Latency) Histogram() (*hdrhistogram.Histogram, error) {
	h, err := hdrhistogram.Decode([]byte(l.Encoded))
	if err != nil {
		return nil, fmt.Errorf("the histogram of %s is damaged: %w", l.Kind, err)
	}
	return h, nil
}

// Latency returns the figures of one kind, which are 0 if none succeeded.
func (r *Result) Latency(kind workload.Kind) Latency {
	for _, l := range r.Latencies {
		if l.Kind == kind.String() {
			return l
		}
	}
	return Latency{}
}

// WriteStall is the longest time without a successful write, among those that
// ended in a sample that overlaps the span.
func (r *Result) WriteStall(from, to time.Duration) (longest time.Duration) {
	for _, s := range r.Timeline {
		if s.At >= from && s.At-s.Length <= to {
			longest = max(longest, s.WriteGap)
		}
	}
	return longest
}

// Merge adds up runs that went on at the same time, in the nodes of one cluster.
func Merge(parts []*Result) (*Result, error) {
	first := parts[0]
	all := &Result{System: first.System, Workload: first.Workload, Shape: first.Shape, Notes: first.Notes, Pipeline: first.Pipeline}
	var kinds []string
	histograms := map[string]*hdrhistogram.Histogram{}
	for _, part := range parts {
		all.Clients += part.Clients
		all.Rate += part.Rate
		all.Elapsed = max(all.Elapsed, part.Elapsed)
		all.Operations += part.Operations
		all.NotApplied += part.NotApplied
		all.Unknown += part.Unknown
		all.Missing += part.Missing
		all.Unsent += part.Unsent
		all.Allocations += part.Allocations
		all.Processor += part.Processor
		all.HotAllocations += part.HotAllocations
		for _, l := range part.Latencies {
			h, err := l.Histogram()
			if err != nil {
				return nil, err
			}
			if histograms[l.Kind] == nil {
				kinds, histograms[l.Kind] = append(kinds, l.Kind), newHistogram()
			}
			histograms[l.Kind].Merge(h)
		}
	}
	for _, kind := range kinds {
		all.Latencies = append(all.Latencies, summarize(kind, histograms[kind]))
	}
	all.Throughput = float64(all.Operations) / max(all.Elapsed, 1).Seconds()
	all.Timeline = mergeTimelines(parts)
	return all, nil
}

// mergeTimelines spreads every sample over the intervals of the longest run, in proportion to their overlap.
func mergeTimelines(parts []*Result) []Sample {
	grid := slices.MaxFunc(parts, func(a, b *Result) int { return cmp.Compare(a.Elapsed, b.Elapsed) }).Timeline
	merged := make([]Sample, len(grid))
	for i, cell := range grid {
		m := &merged[i]
		m.At, m.Length = cell.At, cell.Length
		for _, part := range parts {
			for _, s := range part.Timeline {
				if overlap := min(s.At, m.At) - max(s.At-s.Length, m.At-m.Length); overlap > 0 {
					share := func(n int64) int64 { return int64(float64(n) * float64(overlap) / float64(s.Length)) }
					m.Reads, m.Writes, m.Failed = m.Reads+share(s.Reads), m.Writes+share(s.Writes), m.Failed+share(s.Failed)
					if s.At <= m.At {
						m.WriteGap = max(m.WriteGap, s.WriteGap)
					}
				}
			}
		}
	}
	return merged
}
