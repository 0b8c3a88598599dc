// Package ordered has a word that one goroutine stores and any may load, without the fence of an atomic store.
package ordered

import (
	"runtime"
	"sync/atomic"
)

// Plain is set where ordinary stores become visible in order.
const Plain = runtime.GOARCH == "amd64" && !Race

// Word is like an atomic.Uint64 with one writer.
type Word struct {
	_     [0]atomic.Uint64 // aligns it
	value uint64
}

// Store becomes visible after every earlier store and before every later one. Unlike an
// atomic store it does not wait for them, which after a write to the log means a wait for memory.
func (w *Word) Store(value uint64) {
	if Plain {
		w.value = value
	} else {
		atomic.StoreUint64(&w.value, value)
	}
}

// Load may be called from any goroutine.
func (w *Word) Load() uint64 { return atomic.LoadUint64(&w.value) }
