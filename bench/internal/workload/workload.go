// Package workload reads YCSB and TAOBench workloads, and turns them into a
// stream of requests at a few nanoseconds each.
package workload

import (
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"
	"time"

	"github.com/healkv/heal/internal/config"
	"github.com/healkv/heal/internal/kv"
)

// MaxRecords leaves most of the 48-bit key space to inserts.
const MaxRecords = 1 << 40

// Kind is a kind of request.
type Kind uint8

// The kinds of request.
const (
	Read Kind = iota
	Update
	Insert
	ReadModifyWrite // a read and then an update of the same key, as in YCSB: not atomic
	Delete
	Kinds = iota // their number
)

func (k Kind) String() string {
	return [Kinds]string{"read", "update", "insert", "read-modify-write", "delete"}[k]
}

// Distribution says which keys are asked for.
type Distribution string

// The distributions, under YCSB's names.
const (
	Uniform    Distribution = "uniform"
	Zipfian    Distribution = "zipfian"
	Latest     Distribution = "latest"
	Sequential Distribution = "sequential"
)

// Workload is what to ask of a store.
type Workload struct {
	Name         string
	Records      int64
	ValueBytes   int
	Mix          [Kinds]float64 // weights
	Distribution Distribution
	// Notes tell the user where the run departs from the file.
	Notes []string

	// What the file says of the run; 0 where it is silent.
	Operations int64
	Duration   time.Duration
	Clients    int
	Rate       float64

	graph *graph // if set, it stands in for Mix and Distribution
}

//go:embed builtin
var builtin embed.FS

// Builtins lists the names that Open knows.
const Builtins = "mixed, writes, a, b, c, d, f, tao"

// Open returns the built-in workload of that name, or else reads a file.
func Open(name string) (*Workload, error) {
	lower := strings.ToLower(name)
	if text, err := builtin.ReadFile("builtin/" + lower); err == nil {
		return Parse(lower, string(text))
	}
	if lower == "e" {
		return nil, errors.New("workload e " + scanRefusal)
	}
	text, err := config.ReadCommentedText(name, anywhere)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("there is no workload %q; name a YCSB or TAOBench file, or one of %s", name, Builtins)
	} else if err != nil {
		return nil, err
	}
	w, err := Parse(name, text)
	if err == nil {
		w.Name = filepath.Base(name)
	}
	return w, err
}

// anywhere lets a legacy code page pass on any line. Java's properties files are Latin-1, and all that counts
// in either format is ASCII, so other bytes are in a comment or an unused value, or are refused with their line.
func anywhere(string) bool { return true }

// Mixed is the default workload at a given size: zipfian, 80% reads, 128-byte values.
func Mixed(records int64) *Workload { return Builtin("mixed", records) }

// Builtin is one of Builtins at a given size.
func Builtin(name string, records int64) *Workload {
	w, err := Open(name)
	if err != nil {
		panic(err) // it is compiled in
	}
	w.Records = records
	return w
}

// Parse reads either format, which it tells apart by the first character.
func Parse(name, text string) (*Workload, error) {
	parse, text := parseYCSB, blankComments(text)
	if start := strings.TrimSpace(text); strings.HasPrefix(start, "{") || strings.HasPrefix(start, "[") {
		parse = parseTAOBench
	}
	w, err := parse(text)
	if err == nil {
		err = w.Validate()
	}
	if at, ok := errors.AsType[*lineError](err); ok {
		return nil, fmt.Errorf("%s:%d: %s", name, at.line, at.message)
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	w.Name = name
	return w, nil
}

// blankComments empties the lines that are comments in either format, and so keeps the line numbers.
func blankComments(text string) string {
	lines := strings.Split(text, "\n")
	for i, line := range lines {
		line = strings.TrimSpace(line)
		if strings.HasPrefix(line, "#") || strings.HasPrefix(line, "!") || strings.HasPrefix(line, "//") {
			lines[i] = ""
		}
	}
	return strings.Join(lines, "\n")
}

// Validate checks the sizes, which callers may change.
func (w *Workload) Validate() error {
	if w.Records < 1 || w.Records > MaxRecords {
		return fmt.Errorf("%d records cannot be run; use 1 to %d", w.Records, int64(MaxRecords))
	}
	if w.ValueBytes < 0 || w.ValueBytes > kv.MaxValueBytes {
		return fmt.Errorf("values of %d bytes cannot be stored; use 0 to %d", w.ValueBytes, kv.MaxValueBytes)
	}
	return nil
}

// String describes the workload in one line.
func (w *Workload) String() string {
	shape := "a social graph"
	if w.graph == nil {
		var parts []string
		for kind, weight := range w.Mix {
			if weight > 0 {
				parts = append(parts, fmt.Sprintf("%.4g%% %s", 100*weight/sum(w.Mix[:]), Kind(kind)))
			}
		}
		shape = strings.Join(parts, ", ") + "; " + string(w.Distribution)
	}
	return fmt.Sprintf("%s; %d records of %d bytes", shape, w.Records, w.ValueBytes)
}

type lineError struct {
	line    int
	message string
}

func (e *lineError) Error() string { return fmt.Sprintf("line %d: %s", e.line, e.message) }

func errorAt(line int, format string, args ...any) error {
	return &lineError{line, fmt.Sprintf(format, args...)}
}

func sum(weights []float64) (total float64) {
	for _, weight := range weights {
		total += weight
	}
	return total
}
