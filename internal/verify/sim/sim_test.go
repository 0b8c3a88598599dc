package sim

import (
	"bytes"
	"flag"
	"maps"
	"os"
	"runtime/debug"
	"testing"
)

var (
	seeds    = flag.Uint64("seeds", 500, "how many seeds to run")
	first    = flag.Uint64("first", 1, "the first of them")
	seed     = flag.Uint64("seed", 0, "run this seed alone, and print its trace")
	failures = flag.Int("failures", 1, "stop after this many seeds have failed")
)

func TestMain(m *testing.M) {
	// A run's heap is tiny and short-lived.
	debug.SetGCPercent(2000)
	os.Exit(m.Run())
}

func TestSeeds(t *testing.T) {
	reached := Paths{}
	if *seed != 0 {
		if err := Run(*seed, reached, os.Stdout); err != nil {
			t.Fatal(err)
		}
		return
	}
	failed := 0
	for s := *first; s < *first+*seeds; s++ {
		if err := Run(s, reached, nil); err != nil {
			t.Errorf("%v\nreplay it with: go test ./internal/verify/sim -run TestSeeds -seed %d", err, s)
			failed++
			if failed >= *failures {
				return
			}
		}
	}
	t.Logf("%d seeds from %d reached:\n%v", *seeds, *first, reached)
	if len(reached) < len(paths) {
		t.Error("some rare path was never reached")
	}
}

// In this seed a report on a broken connection is overtaken by those on its replacement.
func TestALateReportDoesNotOutliveItsConnection(t *testing.T) {
	if err := Run(15938, Paths{}, nil); err != nil {
		t.Fatal(err)
	}
}

func TestASeedReplaysExactly(t *testing.T) {
	for s := range uint64(8) {
		var once, again bytes.Buffer
		traced, untraced := Paths{}, Paths{}
		_, _, _ = Run(s, traced, &once), Run(s, Paths{}, &again), Run(s, untraced, nil)
		if once.Len() == 0 || !bytes.Equal(once.Bytes(), again.Bytes()) || !maps.Equal(traced, untraced) {
			t.Errorf("seed %d ran in two ways", s)
		}
	}
}
