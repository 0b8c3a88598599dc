package system

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/edsrzf/mmap-go"
	"golang.org/x/sys/unix"
)

// DiskRate is how many bytes a second one writer gets onto the settings' disk, past the page cache, in a new file of that size.
func (s Settings) DiskRate(bytes int64) (float64, error) {
	dir, err := scratch(s.Dir, "probe")
	if err != nil {
		return 0, err
	}
	defer os.RemoveAll(dir)
	f, err := os.Create(filepath.Join(dir, "file"))
	if err != nil {
		return 0, err
	}
	defer f.Close()
	_, _ = unix.FcntlInt(f.Fd(), unix.F_SETFL, unix.O_DIRECT)         // not every file system has it
	block, err := mmap.MapRegion(nil, 1<<20, mmap.RDWR, mmap.ANON, 0) // for its alignment
	if err != nil {
		return 0, err
	}
	defer block.Unmap()     //nolint:errcheck // it is mapped
	_, _ = rand.Read(block) // it never fails
	began := time.Now()
	for written := int64(0); written < bytes && err == nil; written += int64(len(block)) {
		_, err = f.Write(block)
	}
	err = errors.Join(err, f.Sync())
	return float64(bytes) / time.Since(began).Seconds(), err
}

// DiskWrites is how many bytes each running node has given the disk to write, by the kernel's count.
func (h *Local) DiskWrites() (all []int64, err error) {
	for _, m := range h.Running() {
		text, err := os.ReadFile(fmt.Sprintf("/proc/%d/io", m.Process().PID()))
		if err != nil {
			return nil, err
		}
		var bytes int64
		_, rest, _ := strings.Cut(string(text), "\nwrite_bytes:")
		if _, err := fmt.Sscan(rest, &bytes); err != nil {
			return nil, fmt.Errorf("this kernel does not count a process's writes: %w", err)
		}
		all = append(all, bytes)
	}
	return all, nil
}

// DiskUsage is the room that the files under dir take.
func DiskUsage(dir string) (bytes int64, err error) {
	err = filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if info, err := entry.Info(); err == nil { // it may be gone by now
			bytes += 512 * info.Sys().(*syscall.Stat_t).Blocks
		}
		return nil
	})
	return bytes, err
}
