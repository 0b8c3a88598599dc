package pmem

import (
	"os"
	"path/filepath"
	"strings"
	"sync"
)

const (
	canFlushLines = true
	lineBytes     = 64
	// Assembly cannot be preempted, so a long range goes in pieces.
	linesPerCall = 4096
)

func cpuid(leaf uint32) (eax, ebx uint32)
func clwb(line *byte, count int)
func clflushopt(line *byte, count int)
func clflush(line *byte, count int)
func sfence()

// writeBack is the cheapest way to make lines durable here. Each one ends with a fence.
var writeBack = sync.OnceValue(func() func(*byte, int) {
	if cachesAreDurable("/sys/bus/nd/devices") {
		return func(*byte, int) { sfence() }
	}
	return instructions()[0]
})

// instructions lists what this CPU has, best first.
func instructions() (all []func(*byte, int)) {
	if leaves, _ := cpuid(0); leaves >= 7 {
		_, features := cpuid(7)
		if features&(1<<24) != 0 {
			all = append(all, clwb)
		}
		if features&(1<<23) != 0 {
			all = append(all, clflushopt)
		}
	}
	return append(all, clflush)
}

// cachesAreDurable reports eADR: every NVDIMM region says that power loss drains the CPU's caches.
func cachesAreDurable(devices string) bool {
	regions, _ := filepath.Glob(filepath.Join(devices, "region*"))
	for _, region := range regions {
		domain, err := os.ReadFile(filepath.Join(region, "persistence_domain"))
		if err != nil || strings.TrimSpace(string(domain)) != "cpu_cache" {
			return false
		}
	}
	return len(regions) > 0
}

func persist(mapping []byte, from, to int) {
	flush := writeBack()
	for at := from &^ (lineBytes - 1); at < to; at += linesPerCall * lineBytes {
		flush(&mapping[at], min(linesPerCall, (to-at+lineBytes-1)/lineBytes))
	}
}
