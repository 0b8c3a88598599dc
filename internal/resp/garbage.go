package resp

// Left alone, the collector lets garbage grow as large as all that is in use and in pools. Collections that are
// merely started early fall behind when the CPU is short. So while much of a budget is in use the collector
// gets a lower goal, which it keeps by slowing those who allocate.

import (
	"runtime/debug"
	"sync"
	"time"
)

const (
	strictGCPercent = 20
	// strictPart of the budget is much.
	strictPart = 8
	strictTime = time.Second
)

// collector is the process's, which may have several budgets.
var collector struct {
	sync.Mutex
	strictBudgets, usualPercent int
}

func (b *budget) muchUsed() bool { return b.used.Load() > b.memoryBytes/strictPart }

// noteAllocation comes before one that the budget pays for.
func (b *budget) noteAllocation() {
	if !b.muchUsed() || b.strict.Load() || b.strict.Swap(true) {
		return
	}
	collector.Lock()
	defer collector.Unlock()
	if collector.strictBudgets == 0 {
		collector.usualPercent = debug.SetGCPercent(strictGCPercent)
	}
	collector.strictBudgets++
	time.AfterFunc(strictTime, b.relax)
}

func (b *budget) relax() {
	if b.muchUsed() {
		time.AfterFunc(strictTime, b.relax)
		return
	}
	collector.Lock()
	defer collector.Unlock()
	collector.strictBudgets--
	if collector.strictBudgets == 0 {
		debug.SetGCPercent(collector.usualPercent)
	}
	b.strict.Store(false)
}
