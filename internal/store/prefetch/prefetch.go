// Package prefetch asks the CPU to load cache lines. It never faults and never waits.
package prefetch

import "unsafe"

// Lines starts loading count cache lines, at least one, from p on.
func Lines[T any](p *T, count int) { lines(unsafe.Pointer(p), count) }
