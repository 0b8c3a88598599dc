package resp

// The buffers that the budget pays for. Garbage is resident too, so they are reused.

import (
	"math/bits"
	"sync"
	"sync/atomic"
	"unsafe"
)

const (
	// Each doubling has so many sizes, so that at most an eighth of a buffer is wasted.
	sizesPerDoubling = 8
	minPooledBytes   = 16 << 10
	// maxPoolBytes keeps a burst of one size from staying resident beside the next burst, of another.
	maxPoolBytes = 16 << 20
)

// A bufferPool holds pointers to first bytes, since a slice would itself be allocated.
type bufferPool struct {
	sync.Pool
	bytes atomic.Int64 // at most; the collector takes buffers out unseen
}

var bufferPools [32 * sizesPerDoubling]bufferPool

// bufferBytes is the size of the buffer that holds so many bytes.
func bufferBytes(bytes int) int {
	step := max(16, 1<<bits.Len(uint(bytes))/2/sizesPerDoubling)
	return (bytes + step - 1) &^ (step - 1)
}

func poolOf(size int) *bufferPool {
	doubling := bits.Len(uint(size)) - 1
	return &bufferPools[doubling*sizesPerDoubling+size*sizesPerDoubling>>doubling%sizesPerDoubling]
}

// allocate returns a buffer of bufferBytes(size), with old contents.
func (b *budget) allocate(size int) []byte {
	size = bufferBytes(size)
	if size >= minPooledBytes {
		pool := poolOf(size)
		if first, ok := pool.Get().(*byte); ok {
			pool.bytes.Add(-int64(size))
			return unsafe.Slice(first, size)
		}
		pool.bytes.Store(0)
	}
	b.noteAllocation()
	return make([]byte, size)
}

// free takes back a buffer to which nothing refers.
func free(buffer []byte) {
	size := cap(buffer)
	if size < minPooledBytes || size != bufferBytes(size) {
		return
	}
	if pool := poolOf(size); pool.bytes.Load() < maxPoolBytes {
		pool.bytes.Add(int64(size))
		pool.Put(unsafe.SliceData(buffer))
	}
}
