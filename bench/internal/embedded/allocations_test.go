package embedded

import (
	"runtime"
	"testing"
)

var kept *[32]byte

func TestAnAllocationForEachOperationIsCounted(t *testing.T) {
	defer func(rate int) { runtime.MemProfileRate = rate }(runtime.MemProfileRate)
	runtime.MemProfileRate = 1
	before := countAllocations()
	for range 1000 {
		kept = new([32]byte)
	}
	if hot := countAllocations().hot - before.hot; hot < 1000 || kept == nil {
		t.Errorf("%d of 1,000 were counted", hot)
	}
}
