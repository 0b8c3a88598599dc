package vfs

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"unsafe"

	"github.com/edsrzf/mmap-go"
	"golang.org/x/sys/unix"

	"github.com/healkv/heal/pmem"
)

const (
	pageBytes = 4096
	// Bulk writes are synced in pieces, or the log's flushes would queue behind them.
	syncEveryBytes = 512 << 10
	// A call that holds the address space's lock stalls every mmap, and the faults behind it.
	populateBytes = 2 << 20
)

// OS is the real file system. On the emulated medium it syncs nothing.
type OS struct {
	Medium    pmem.Medium
	Emulation pmem.Emulation
}

// MkdirAll implements FS.
func (o OS) MkdirAll(dir string) error {
	dir = filepath.Clean(dir)
	err := o.Mkdir(dir)
	if parent := filepath.Dir(dir); errors.Is(err, fs.ErrNotExist) && parent != dir {
		err = o.MkdirAll(parent)
		if err == nil {
			err = o.Mkdir(dir)
		}
	}
	return err
}

// Mkdir is MkdirAll for a directory whose parent exists.
func (o OS) Mkdir(dir string) error {
	err := os.Mkdir(dir, 0o700)
	if errors.Is(err, fs.ErrExist) {
		return nil
	}
	if err != nil {
		return err
	}
	return o.SyncDir(filepath.Dir(dir))
}

// List implements FS.
func (OS) List(dir string) ([]string, error) {
	entries, err := os.ReadDir(dir)
	names := make([]string, 0, len(entries))
	for _, e := range entries {
		if e.Type().IsRegular() || e.Type() == fs.ModeSymlink {
			names = append(names, e.Name())
		}
	}
	return names, err
}

// Allocate implements FS.
func (o OS) Allocate(path string, size int, warm Warmth) (Region, error) {
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	if err := o.reserve(f, size, warm); err != nil {
		return nil, err
	}
	r, err := pmem.Map(f, size, o.Medium, o.Emulation)
	if err != nil {
		return nil, err
	}
	o.warmUp(r.Bytes(), warm)
	return writable{r}, nil
}

// warmUp gives only advice, which may be refused: it affects nothing but speed.
func (o OS) warmUp(data []byte, warm Warmth) {
	// A huge page takes milliseconds if the kernel must compact memory for it, or the hypervisor has taken it back.
	pages, populate := unix.MADV_HUGEPAGE, unix.MADV_POPULATE_WRITE
	if o.Medium == pmem.File {
		// A flush handles whole folios, and read-ahead makes folios of megabytes.
		pages, populate = unix.MADV_RANDOM, unix.MADV_POPULATE_READ
	} else if o.Medium == pmem.Emulated && warm < Cached {
		pages = unix.MADV_NORMAL
	}
	_ = unix.Madvise(data, pages)
	if warm == Cold || warm == Hurried && o.Medium == pmem.File {
		return
	}
	for piece := range slices.Chunk(data, populateBytes) {
		_ = unix.Madvise(piece, populate)
	}
}

var zeroPage [pageBytes]byte

func (o OS) reserve(f *os.File, size int, warm Warmth) error {
	// An attempt that cannot succeed would fill the disk for a moment, and fail someone else's write.
	var stat unix.Statfs_t
	if unix.Fstatfs(int(f.Fd()), &stat) == nil && stat.Blocks > 0 && stat.Bfree*uint64(stat.Bsize) < uint64(size) {
		return &os.PathError{Op: "allocate", Path: f.Name(), Err: unix.ENOSPC}
	}
	err := fallocate(f, 0, int64(size))
	if err != nil && !errors.Is(err, unix.EOPNOTSUPP) {
		return err
	}
	if err == nil && (warm < Written || o.Medium != pmem.File) {
		return nil
	}
	return o.writeZeros(f, int64(size))
}

func fallocate(f *os.File, from, to int64) error {
	var err error = unix.EINTR
	for errors.Is(err, unix.EINTR) {
		err = unix.Fallocate(int(f.Fd()), 0, from, to-from)
	}
	if err != nil {
		return &os.PathError{Op: "fallocate", Path: f.Name(), Err: err}
	}
	return nil
}

// writeZeros writes a page at a time, which keeps the folios small.
func (o OS) writeZeros(f *os.File, size int64) error {
	w := &file{File: f, durable: o.Medium != pmem.Emulated}
	for at := int64(0); at < size; at += pageBytes {
		if _, err := w.Write(zeroPage[:min(pageBytes, size-at)]); err != nil {
			return err
		}
	}
	return w.Sync()
}

// Map implements FS.
func (o OS) Map(path string, write bool) (Region, error) {
	flag := os.O_RDONLY
	if write {
		flag = os.O_RDWR
	}
	f, err := os.OpenFile(path, flag, 0)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	if info.Size() == 0 {
		return &readOnly{}, nil
	}
	if write {
		r, err := pmem.Map(f, int(info.Size()), o.Medium, o.Emulation)
		if err != nil {
			return nil, err
		}
		return writable{r}, nil
	}
	data, err := mmap.MapRegion(f, int(info.Size()), mmap.RDONLY, 0, 0)
	if err != nil {
		return nil, &os.PathError{Op: "mmap", Path: path, Err: err}
	}
	return &readOnly{data}, nil
}

// Create implements FS.
func (o OS) Create(path string) (File, error) {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	return &file{File: f, durable: o.Medium != pmem.Emulated}, nil
}

// Rename implements FS.
func (OS) Rename(from, to string) error { return os.Rename(from, to) }

// Link implements FS.
func (OS) Link(from, to string) error { return os.Link(from, to) }

// Remove implements FS.
func (OS) Remove(path string) error { return os.Remove(path) }

// SyncDir implements FS.
func (o OS) SyncDir(dir string) error {
	if o.Medium == pmem.Emulated {
		return nil
	}
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer d.Close()
	return d.Sync()
}

type file struct {
	*os.File
	durable  bool
	unsynced int
}

func (f *file) Write(p []byte) (int, error) {
	n, err := f.File.Write(p)
	f.unsynced += n
	if err == nil && f.unsynced >= syncEveryBytes {
		err = f.Sync()
	}
	return n, err
}

func (f *file) Sync() error {
	f.unsynced = 0
	if !f.durable {
		return nil
	}
	return f.File.Sync()
}

type writable struct{ *pmem.Region }

func (w writable) Rewrite(from, to int) error {
	data := w.Bytes()
	for at := from &^ (pageBytes - 1); at < to; at += pageBytes {
		// A store that changes nothing, which the compiler may not drop.
		atomic.AddUint32((*uint32)(unsafe.Pointer(&data[at])), 0)
	}
	return w.Flush(from, to)
}

type readOnly struct{ data mmap.MMap }

func (r *readOnly) Bytes() []byte        { return r.data }
func (*readOnly) Flush(int, int) error   { return fs.ErrPermission }
func (*readOnly) Rewrite(int, int) error { return fs.ErrPermission }

func (r *readOnly) Close() error {
	if r.data == nil {
		return nil
	}
	return r.data.Unmap()
}

// Stat implements FS.
func (OS) Stat(path string) (Info, error) {
	var stat unix.Stat_t
	err := unix.Lstat(path, &stat)
	plain := stat.Mode&unix.S_IFMT == unix.S_IFREG
	if err == nil && !plain {
		_ = unix.Stat(path, &stat) // a link that leads nowhere stands for itself
	}
	if errors.Is(err, unix.ENOTDIR) {
		err = unix.ENOENT
	}
	if err != nil {
		return Info{}, &fs.PathError{Op: "stat", Path: path, Err: err}
	}
	return Info{ID: idOf(&stat), Size: stat.Size, Plain: plain, Shared: stat.Nlink > 1}, nil
}

func idOf(stat *unix.Stat_t) FileID {
	return FileID{uint64(stat.Dev), stat.Ino} //nolint:unconvert // Dev is narrower on some systems
}

// Head implements FS.
func (OS) Head(path string, bytes int) ([]byte, error) {
	f, err := os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return io.ReadAll(io.LimitReader(f, int64(bytes)))
}

// Space implements FS.
func (OS) Space(dir string) (Space, error) {
	var stat unix.Statfs_t
	if err := unix.Statfs(dir, &stat); err != nil {
		return Space{}, &fs.PathError{Op: "statfs", Path: dir, Err: err}
	}
	free := stat.Bavail
	if os.Geteuid() == 0 {
		free = stat.Bfree
	}
	return Space{Total: int64(stat.Blocks) * stat.Bsize, Free: int64(free) * stat.Bsize}, nil
}

// Truncate implements FS.
func (OS) Truncate(path string, size int64) error { return os.Truncate(path, size) }

// Extend implements FS.
func (o OS) Extend(path string, size int64) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return err
	}
	defer f.Close()
	from, err := f.Seek(0, io.SeekEnd)
	if err != nil || from >= size {
		return err
	}
	// A copy of the file may have holes. Without any, XFS would still want free room for the whole range.
	start := from
	var stat unix.Stat_t
	if unix.Fstat(int(f.Fd()), &stat) != nil || stat.Blocks*512 < from {
		start = 0
	}
	err = fallocate(f, start, size)
	if errors.Is(err, unix.EOPNOTSUPP) {
		err = o.writeZeros(f, size-from)
	}
	if err != nil {
		_ = f.Truncate(from) // ext4 keeps what a failed call got
	}
	return err
}
