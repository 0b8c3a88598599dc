package pmem

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestInstructionsAreThoseTheKernelSees(t *testing.T) {
	info, err := os.ReadFile("/proc/cpuinfo")
	must(t, err)
	want := 0
	for _, name := range []string{"clwb", "clflushopt", "clflush"} {
		if slices.Contains(strings.Fields(string(info)), name) {
			want++
		}
	}
	if len(instructions()) != want {
		t.Fatalf("found %d instructions, want %d", len(instructions()), want)
	}
	r, _ := mapped(t, t.TempDir(), File, Emulation{})
	for _, flush := range instructions() {
		flush(&r.Bytes()[0], len(r.Bytes())/lineBytes)
	}
}

func TestFenceAloneNeedsEveryRegionToHaveEADR(t *testing.T) {
	devices := t.TempDir()
	if cachesAreDurable(devices) {
		t.Fatal("eADR with no region")
	}
	for _, domain := range []string{"cpu_cache", "memory_controller"} {
		region := filepath.Join(devices, "region-"+domain)
		must(t, os.Mkdir(region, 0o700))
		must(t, os.WriteFile(filepath.Join(region, "persistence_domain"), []byte(domain+"\n"), 0o600))
		if cachesAreDurable(devices) != (domain == "cpu_cache") {
			t.Fatalf("wrong after adding a region in %s", domain)
		}
	}
}
