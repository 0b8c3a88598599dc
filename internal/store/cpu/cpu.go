// Package cpu is what the store's hot paths ask of the processor: a checksum, a prefetch, and a store without a fence.
package cpu

import (
	"hash/crc32"
	"runtime"
	"sync/atomic"
	"unsafe"
)

// From this length on the library wins, by summing three parts at once.
const longBytes = 512

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// CRC32C returns the sum of what gave crc, followed by data. For a record of a few cache lines
// the standard library spends as long on choosing its method as on the sum.
func CRC32C(crc uint32, data []byte) uint32 {
	if hasWords && len(data) < longBytes && len(data)%8 == 4 {
		return words(crc, data)
	}
	return crc32.Update(crc, castagnoli, data)
}

// Prefetch starts loading count cache lines, at least one, from p on. It never faults and never waits.
func Prefetch[T any](p *T, count int) { lines(unsafe.Pointer(p), count) }

// Touch reads a byte for the sake of the fault that this may raise.
//
//go:noinline
func Touch(p *byte) byte { return *p }

// StoresInOrder is set where ordinary stores become visible in order.
const StoresInOrder = runtime.GOARCH == "amd64" && !Race

// Word is like an atomic.Uint64 with one writer.
type Word struct {
	_     [0]atomic.Uint64 // aligns it
	value uint64
}

// Store becomes visible after every earlier store and before every later one. Unlike an
// atomic store it does not wait for them, which after a write to the log means a wait for memory.
func (w *Word) Store(value uint64) {
	if StoresInOrder {
		w.value = value
	} else {
		atomic.StoreUint64(&w.value, value)
	}
}

// Load may be called from any goroutine.
func (w *Word) Load() uint64 { return atomic.LoadUint64(&w.value) }
