package store

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/healkv/heal/internal/store/vfs"
	"github.com/healkv/heal/pmem"
)

const (
	manifestName    = "MANIFEST"
	wipingName      = "WIPING"
	segmentSuffix   = ".seg"
	runSuffix       = ".idx"
	temporarySuffix = ".tmp"
)

// place is a directory and the way to map what is in it.
type place struct {
	vfs.FS
	dir string
}

func (p *place) join(name string) string { return filepath.Join(p.dir, name) }

func (p *place) numbered(n uint64, suffix string) string {
	return p.join(fmt.Sprintf("%012d%s", n, suffix))
}

// remove deletes a file that may already be gone.
func (p *place) remove(path string) error {
	if err := p.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// write creates a file and syncs it, or leaves none. Its name is not yet durable.
func (p *place) write(path string, fill func(io.Writer) error) error {
	f, err := p.Create(path)
	if err != nil {
		return err
	}
	if err = fill(f); err == nil {
		err = f.Sync()
	}
	if err = errors.Join(err, f.Close()); err != nil {
		_ = p.Remove(path) // or else the next Open does
	}
	return err
}

// install durably gives a file that is already durable its final name.
func (p *place) install(temporary, path string) error {
	if err := p.Rename(temporary, path); err != nil {
		return err
	}
	return p.SyncDir(p.dir)
}

// disk is a store's directories and all that is mapped from them.
type disk struct {
	main   *place
	hot    *place // where segments start; main, unless there is a PmemDir
	medium pmem.Medium
	serial atomic.Uint64 // numbers runs and temporary files

	mu       sync.Mutex
	mappings map[*mapping]struct{}
}

func openDisk(o Options) (*disk, error) {
	d := &disk{main: &place{o.FS, o.Dir}, medium: o.Medium, mappings: map[*mapping]struct{}{}}
	if d.hot = d.main; o.PmemDir != "" {
		d.hot = &place{o.FS, o.PmemDir}
	}
	if o.FS != nil {
		if d.medium == "" || d.medium == pmem.Auto {
			d.medium = pmem.File
		}
		return d, errors.Join(o.FS.MkdirAll(d.main.dir), o.FS.MkdirAll(d.hot.dir))
	}
	d.main.FS = vfs.OS{Medium: pmem.File}
	if o.Medium == pmem.Emulated {
		d.main.FS = vfs.OS{Medium: pmem.Emulated}
	}
	err := errors.Join(d.main.MkdirAll(d.main.dir), d.main.MkdirAll(d.hot.dir))
	if err == nil {
		d.medium, err = pmem.Resolve(d.hot.dir, o.Medium)
	}
	d.hot.FS = vfs.OS{Medium: d.medium, Emulation: o.Emulation}
	return d, err
}

func (d *disk) places() []*place {
	if d.hot == d.main {
		return []*place{d.main}
	}
	return []*place{d.main, d.hot}
}

func (d *disk) runPath(number uint64) string { return d.main.numbered(number, runSuffix) }

func (d *disk) temporary(p *place) string { return p.numbered(d.serial.Add(1), temporarySuffix) }

// file is one of the store's files. Files of other names are left alone.
type file struct {
	place  *place
	path   string
	kind   string // a suffix, manifestName or wipingName
	number uint64
}

// list finds the store's files, those of the main directory first, and moves serial past their numbers.
func (d *disk) list() (files []file, err error) {
	for _, p := range d.places() {
		names, err := p.List(p.dir)
		if err != nil {
			return nil, err
		}
		for _, name := range names {
			f := file{place: p, path: p.join(name), kind: filepath.Ext(name)}
			number, err := strconv.ParseUint(strings.TrimSuffix(name, f.kind), 10, 64-offsetBits+1)
			switch f.number = number; {
			case p == d.main && (name == manifestName || name == wipingName):
				f.kind = name
			case f.kind == temporarySuffix || f.kind == runSuffix && err == nil:
				d.serial.Store(max(d.serial.Load(), number))
			case f.kind != segmentSuffix || err != nil:
				continue
			}
			files = append(files, f)
		}
	}
	return files, nil
}

// mapping is a mapped file.
type mapping struct {
	vfs.Region
	data  []byte
	place *place
	name  atomic.Pointer[string]
}

func (m *mapping) path() string { return *m.name.Load() }

func (m *mapping) damage(offset int, what string) *DamageError {
	return &DamageError{m.path(), int64(offset), what}
}

func (d *disk) track(p *place, path string, r vfs.Region) *mapping {
	m := &mapping{Region: r, data: r.Bytes(), place: p}
	m.name.Store(&path)
	d.mu.Lock()
	defer d.mu.Unlock()
	d.mappings[m] = struct{}{}
	return m
}

func (d *disk) mapFile(p *place, path string, writable bool) (*mapping, error) {
	r, err := p.Map(path, writable)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, &DamageError{path, 0, "the file is missing"}
	}
	if err != nil {
		return nil, err
	}
	return d.track(p, path, r), nil
}

// allocate makes a future segment, under a temporary name.
func (d *disk) allocate(size int, warm bool) (*mapping, error) {
	path := d.temporary(d.hot)
	r, err := d.hot.Allocate(path, size, warm)
	if err != nil {
		_ = d.hot.Remove(path) // or else the next Open does
		return nil, err
	}
	return d.track(d.hot, path, r), nil
}

func (d *disk) unmap(m *mapping) {
	d.mu.Lock()
	delete(d.mappings, m)
	d.mu.Unlock()
	m.Close()
}

func (d *disk) unmapAll() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for m := range d.mappings {
		m.Close()
	}
	clear(d.mappings)
}
