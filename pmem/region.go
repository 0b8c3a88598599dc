package pmem

import (
	"errors"
	"fmt"
	"os"
	"runtime"

	"github.com/edsrzf/mmap-go"
	"golang.org/x/sys/unix"
)

var errNoDAX = errors.New(`medium "dax" is not available`)

// Region is a file mapped for reading and writing.
type Region struct {
	data      mmap.MMap
	medium    Medium
	emulation Emulation
}

// Map maps the first size bytes of f, which may then be closed. Allocate those bytes
// first: a store into a hole raises SIGBUS on a full disk. e matters only to Emulated.
func Map(f *os.File, size int, m Medium, e Emulation) (*Region, error) {
	switch m {
	case DAX:
		return mapDAX(f, size)
	case File, Emulated:
		data, err := mmap.MapRegion(f, size, mmap.RDWR, 0, 0)
		if err != nil {
			return nil, &os.PathError{Op: "mmap", Path: f.Name(), Err: err}
		}
		return &Region{data: data, medium: m, emulation: e}, nil
	}
	return nil, fmt.Errorf("cannot map medium %q: pass it through Resolve first", m)
}

func mapDAX(f *os.File, size int) (*Region, error) {
	if !canFlushLines {
		return nil, fmt.Errorf(`%w on %s: use medium "file"`, errNoDAX, runtime.GOARCH)
	}
	data, err := unix.Mmap(int(f.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED_VALIDATE|unix.MAP_SYNC)
	// Kernels before 4.15 know neither flag and answer EINVAL.
	if errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.EINVAL) {
		return nil, fmt.Errorf(`%w, as the file system refuses MAP_SYNC: mount an fsdax namespace with -o dax, or use medium "file"`, errNoDAX)
	}
	if err != nil {
		return nil, &os.PathError{Op: "mmap", Path: f.Name(), Err: err}
	}
	return &Region{data: data, medium: DAX}, nil
}

// Bytes is the mapping. It must not be touched after Close.
func (r *Region) Bytes() []byte { return r.data }

// Flush returns once Bytes()[from:to] is durable. It may run beside stores to the region.
func (r *Region) Flush(from, to int) error {
	if from < 0 || from > to || to > len(r.data) {
		return fmt.Errorf("flush of bytes %d to %d of a region of %d", from, to, len(r.data))
	}
	if from == to {
		return nil
	}
	switch r.medium {
	case DAX:
		persist(r.data, from, to)
	case Emulated:
		stall(r.emulation.cost(from, to))
	default:
		return os.NewSyscallError("msync", r.data[from&^(os.Getpagesize()-1):to].Flush())
	}
	return nil
}

// Close unmaps the region without flushing it.
func (r *Region) Close() error {
	if r.data == nil {
		return nil
	}
	return r.data.Unmap()
}
