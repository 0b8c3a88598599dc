package resp

import "sync"

// The sizes that an input buffer grows through. It grows only when bytes have
// really arrived, whatever length a client announces.
var inputSizes = [...]int{2 << 10, 16 << 10, 64 << 10, 256 << 10, 1<<20 + 64<<10, maxCommandBytes + 64<<10}

const (
	keptInputSize     = 1 // index of the largest size that an idle connection keeps
	pipelineInputSize = 2 // index of the largest size that small commands earn
)

var inputPools [len(inputSizes)]sync.Pool

// An input holds the bytes that were read and not yet consumed.
type input struct {
	buffer *[]byte
	size   int // index into inputSizes
	length int
}

func (in *input) bytes() []byte { return (*in.buffer)[:in.length] }

// space is never empty, since the largest size exceeds the largest command.
func (in *input) space() []byte { return (*in.buffer)[in.length:] }

// consume drops the first n bytes and picks the size for the next read.
func (in *input) consume(n int) {
	rest, filled := in.bytes()[n:], in.length == len(*in.buffer)
	switch {
	case filled && (n == 0 || in.size < pipelineInputSize):
		in.move(rest, in.size+1)
	case in.size > keptInputSize && len(rest) == 0:
		in.move(rest, keptInputSize)
	case in.size > pipelineInputSize && len(rest) < inputSizes[pipelineInputSize]:
		in.move(rest, pipelineInputSize)
	case n > 0:
		in.length = copy(*in.buffer, rest)
	}
}

func (in *input) move(rest []byte, size int) {
	buffer, _ := inputPools[size].Get().(*[]byte)
	if buffer == nil {
		buffer = new(make([]byte, inputSizes[size]))
	}
	length := copy(*buffer, rest)
	in.release()
	*in = input{buffer, size, length}
}

func (in *input) release() {
	if in.buffer != nil {
		inputPools[in.size].Put(in.buffer)
		in.buffer = nil
	}
}

// held is the memory that counts in the ledger.
func (in *input) held() int {
	if in.size <= keptInputSize {
		return 0
	}
	return inputSizes[in.size]
}
