// Package memfs is a deterministic in-memory file system that can lose power,
// fail, fill up and rot. Pass one as store.Options.FS.
//
// To kill a process, drop its Store without closing it and open another. To cut
// the power, call Crash in between. Either way the old Store's queued jobs must not run.
package memfs

import (
	"bytes"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"sync"
	"syscall"

	"github.com/healkv/heal/internal/store/vfs"
)

// FS implements vfs.FS. It is safe for concurrent use.
type FS struct {
	mu       sync.Mutex
	names    map[string]*inode // as a running process sees them
	durable  map[string]*inode
	unsynced []link // oldest first
	capacity int64
	inodes   uint64
	calls    int
	failAt   int
	failAll  bool
}

// link is an atomic change of names: from, if set, goes, and to, if set, names node.
type link struct {
	dir, from, to string
	node          *inode
}

func (l link) apply(names map[string]*inode) {
	delete(names, l.from)
	if l.to != "" {
		names[l.to] = l.node
	}
}

// New returns an empty file system of unlimited size.
func New() *FS {
	return &FS{names: map[string]*inode{}, durable: map[string]*inode{}}
}

// call counts one I/O and fails it if its turn has come.
func (m *FS) call(op, path string) error {
	m.calls++
	if m.failAt != 0 && (m.calls == m.failAt || m.failAll && m.calls > m.failAt) {
		return &fs.PathError{Op: op, Path: path, Err: syscall.EIO}
	}
	return nil
}

func (m *FS) find(op, path string) (*inode, error) {
	if err := m.call(op, path); err != nil {
		return nil, err
	}
	if n := m.names[path]; n != nil {
		return n, nil
	}
	return nil, &fs.PathError{Op: op, Path: path, Err: fs.ErrNotExist}
}

func (m *FS) change(l link) {
	l.apply(m.names)
	m.unsynced = append(m.unsynced, l)
}

func (m *FS) used() (bytes int64) {
	counted := map[*inode]bool{}
	for _, n := range m.names {
		if !counted[n] {
			bytes += int64(len(n.data))
		}
		if n.linked {
			counted[n] = true
		}
	}
	return bytes
}

func (m *FS) room(path string, bytes int) error {
	if m.capacity > 0 && m.used()+int64(bytes) > m.capacity {
		return &fs.PathError{Op: "write", Path: path, Err: syscall.ENOSPC}
	}
	return nil
}

// MkdirAll implements vfs.FS. Every directory exists.
func (*FS) MkdirAll(string) error { return nil }

// List implements vfs.FS.
func (m *FS) List(dir string) (names []string, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	dir = filepath.Clean(dir)
	for path := range m.names {
		if filepath.Dir(path) == dir {
			names = append(names, filepath.Base(path))
		}
	}
	slices.Sort(names)
	return names, m.call("list", dir)
}

func (m *FS) create(path string, size int) (*handle, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if err := m.call("create", path); err != nil {
		return nil, err
	}
	if err := m.room(path, size); err != nil {
		return nil, err
	}
	n := &inode{data: make([]byte, size)}
	m.change(link{dir: filepath.Dir(path), to: path, node: n})
	return &handle{fs: m, node: n, path: path, writable: true}, nil
}

// Allocate implements vfs.FS.
func (m *FS) Allocate(path string, size int, _ vfs.Warmth) (vfs.Region, error) {
	h, err := m.create(path, size)
	if err != nil {
		return nil, err
	}
	return h, nil
}

// Create implements vfs.FS.
func (m *FS) Create(path string) (vfs.File, error) {
	h, err := m.create(path, 0)
	if err != nil {
		return nil, err
	}
	return h, nil
}

// Map implements vfs.FS.
func (m *FS) Map(path string, writable bool) (vfs.Region, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	n, err := m.find("map", path)
	if err != nil {
		return nil, err
	}
	return &handle{fs: m, node: n, path: path, writable: writable}, nil
}

// Edit implements vfs.FS.
func (m *FS) Edit(path string, id vfs.FileID) (vfs.Editor, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	n, err := m.find("open", path)
	if err != nil {
		return nil, err
	}
	if n.number != id.Inode {
		return nil, &fs.PathError{Op: "open", Path: path, Err: vfs.ErrReplaced}
	}
	return &handle{fs: m, node: n, path: path, writable: true}, nil
}

// Rename implements vfs.FS, within one directory.
func (m *FS) Rename(from, to string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	n, err := m.find("rename", from)
	if err == nil {
		m.change(link{dir: filepath.Dir(to), from: from, to: to, node: n})
	}
	return err
}

// Link implements vfs.FS.
func (m *FS) Link(from, to string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	n, err := m.find("link", from)
	if err != nil {
		return err
	}
	if m.names[to] != nil {
		return &fs.PathError{Op: "link", Path: to, Err: fs.ErrExist}
	}
	m.change(link{dir: filepath.Dir(to), to: to, node: n})
	n.linked = true
	return nil
}

// Remove implements vfs.FS.
func (m *FS) Remove(path string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	_, err := m.find("remove", path)
	if err == nil {
		m.change(link{dir: filepath.Dir(path), from: path})
	}
	return err
}

// SyncDir implements vfs.FS.
func (m *FS) SyncDir(dir string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if err := m.call("sync", dir); err != nil {
		return err
	}
	dir = filepath.Clean(dir)
	m.unsynced = slices.DeleteFunc(m.unsynced, func(l link) bool {
		if l.dir == dir {
			l.apply(m.durable)
		}
		return l.dir == dir
	})
	return nil
}

// Paths lists every file, sorted.
func (m *FS) Paths() []string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Sorted(maps.Keys(m.names))
}

// Used is the size of all files.
func (m *FS) Used() int64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.used()
}

// Stat, Head and Space only look, and do not count as I/O for FailAt.

// Stat implements vfs.FS.
func (m *FS) Stat(path string) (vfs.Info, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	n := m.names[path]
	if n == nil {
		return vfs.Info{}, &fs.PathError{Op: "stat", Path: path, Err: fs.ErrNotExist}
	}
	if n.number == 0 {
		m.inodes++
		n.number = m.inodes
	}
	info := vfs.Info{ID: vfs.FileID{Inode: n.number}, Size: int64(len(n.data)), Plain: true}
	if n.linked {
		for other, named := range m.names {
			info.Shared = info.Shared || named == n && other != path
		}
	}
	return info, nil
}

// Head implements vfs.FS.
func (m *FS) Head(path string, size int) ([]byte, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	n := m.names[path]
	if n == nil {
		return nil, &fs.PathError{Op: "read", Path: path, Err: fs.ErrNotExist}
	}
	return bytes.Clone(n.data[:min(size, len(n.data))]), nil
}

// Space implements vfs.FS.
func (m *FS) Space(string) (vfs.Space, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.capacity == 0 {
		return vfs.Space{}, nil
	}
	return vfs.Space{Total: m.capacity, Free: max(0, m.capacity-m.used())}, nil
}

// Truncate implements vfs.FS. The new size is durable at once.
func (m *FS) Truncate(path string, size int64) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	n, err := m.find("truncate", path)
	if err != nil {
		return err
	}
	n.data, n.disk = n.data[:min(int(size), len(n.data))], n.disk[:min(int(size), len(n.disk))]
	return nil
}

// Extend implements vfs.FS.
func (m *FS) Extend(path string, size int64) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if err := m.call("extend", path); err != nil {
		return err
	}
	n := m.names[path]
	if n == nil {
		n = &inode{}
		m.names[path], m.durable[path] = n, n
	}
	more := max(0, int(size)-len(n.data))
	if err := m.room(path, more); err != nil {
		return err
	}
	n.data = append(n.data, make([]byte, more)...)
	n.growDisk(len(n.data))
	return nil
}
