package store

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/healkv/heal/internal/store/vfs"
	"github.com/healkv/heal/pmem"
)

// place is a directory and the way to map what is in it.
type place struct {
	vfs.FS
	dir     string
	reserve *Reserve
}

func (p *place) join(name string) string { return filepath.Join(p.dir, name) }

func (p *place) numbered(n uint64, suffix string) string { return p.join(numberedName(n, suffix)) }

// remove deletes a file that may already be gone.
func (p *place) remove(path string) error {
	if err := p.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// spend is Reserve.spend, with an error that says where.
func (p *place) spend(bytes int64, keep share, create func() error) error {
	err := p.reserve.spend(bytes, keep, create)
	if errno, ok := err.(syscall.Errno); ok { //nolint:errorlint // any other has a path
		return &fs.PathError{Op: "write in", Path: p.dir, Err: errno}
	}
	return err
}

// write creates a file and syncs it, or leaves none. Its name is not yet durable.
func (p *place) write(path string, fill func(io.Writer) error) error {
	f, err := p.Create(path)
	if err != nil {
		return err
	}
	err = fill(f)
	if err == nil {
		err = f.Sync()
	}
	err = errors.Join(err, f.Close())
	if err != nil {
		_ = p.Remove(path) // or else the next Open does
	}
	return err
}

// rename may need a block for the directory.
func (p *place) rename(from, to string) error {
	err := p.Rename(from, to)
	if IsDiskFull(err) && p.reserve != nil {
		return p.spend(pageBytes, nothing, func() error { return p.Rename(from, to) })
	}
	return err
}

// install durably gives a file that is already durable its final name.
func (p *place) install(temporary, path string) error {
	if err := p.rename(temporary, path); err != nil {
		return err
	}
	return p.SyncDir(p.dir)
}

// installOver is install for a name that someone else's file may have taken, which it keeps aside.
func (p *place) installOver(temporary, path string) error {
	if err := p.vacate(path); err != nil {
		return err
	}
	return p.install(temporary, path)
}

// disk is a store's directories and all that is mapped from them.
type disk struct {
	main    *place
	hot     *place // where segments start; main, unless there is a PmemDir
	medium  pmem.Medium
	serial  atomic.Uint64 // numbers runs, sums and temporary files
	stored  storedManifest
	counted *Mappings

	mu       sync.Mutex
	mappings map[*mapping]struct{}
}

func openDisk(o Options) (*disk, error) {
	d := &disk{main: &place{o.FS, o.Dir, o.Reserve}, medium: o.Medium, counted: o.Mappings, mappings: map[*mapping]struct{}{}}
	d.hot = d.main
	if o.PmemDir != "" {
		d.hot = &place{o.FS, o.PmemDir, o.PmemReserve}
	}
	if o.FS != nil {
		if d.medium == "" || d.medium == pmem.Auto {
			d.medium = pmem.File
		}
		return d, errors.Join(o.FS.MkdirAll(d.main.dir), o.FS.MkdirAll(d.hot.dir))
	}
	host := vfs.OS{Medium: pmem.File}
	if o.Medium == pmem.Emulated {
		host.Medium = pmem.Emulated
	}
	d.main.FS = host
	// A parent that has been deleted must not come back with only this in it.
	err := errors.Join(host.Mkdir(d.main.dir), host.Mkdir(d.hot.dir))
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

func (d *disk) refill() {
	d.main.reserve.refill()
	if d.hot.reserve != d.main.reserve {
		d.hot.reserve.refill()
	}
}

func (d *disk) runPath(number uint64) string { return d.main.numbered(number, runSuffix) }

func (d *disk) sumsPath(number uint64) string { return d.main.numbered(number, sumsSuffix) }

func (d *disk) temporary(p *place) string {
	return p.numbered(d.unusedNumber(p, temporarySuffix), temporarySuffix)
}

// mapping is a mapped file.
type mapping struct {
	vfs.Region
	data  []byte
	size  int // of the file, which the owner may have trimmed
	place *place
	id    vfs.FileID
	name  atomic.Pointer[string]
	// editor is nil but on `file`, for a segment that is or will be the open one.
	editor vfs.Editor
	// reusable is set if the file was made as a segment by this store, and has shown no damage. recycled is set once it has been reused.
	reusable, recycled bool
}

func (m *mapping) closeEditor() {
	if m.editor != nil {
		_ = m.editor.Close() // a write that failed shows in the flush
		m.editor = nil
	}
}

func (m *mapping) close() {
	m.closeEditor()
	m.Close()
}

func (m *mapping) path() string { return *m.name.Load() }

func (m *mapping) damage(offset int, what string) *DamageError {
	return &DamageError{m.path(), int64(offset), what}
}

func (d *disk) track(p *place, path string, r vfs.Region) *mapping {
	m := &mapping{Region: r, data: r.Bytes(), place: p}
	m.size = len(m.data)
	m.name.Store(&path)
	d.counted.add(1)
	if info, err := p.Stat(path); err == nil {
		m.id = info.ID
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.mappings[m] = struct{}{}
	return m
}

func (d *disk) mapFile(p *place, path string, writable bool) (*mapping, error) {
	if err := d.counted.allow(1, nothing); err != nil {
		return nil, err
	}
	r, err := p.Map(path, writable)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, missingFile(path)
	}
	if err != nil {
		return nil, explainMapping(err)
	}
	return d.track(p, path, r), nil
}

// explainMapping names the likely cause if the kernel refused a mapping that the count allowed.
func explainMapping(err error) error {
	if call, ok := errors.AsType[*fs.PathError](err); ok && call.Op == "mmap" && errors.Is(err, syscall.ENOMEM) {
		return fmt.Errorf("%w, or of address space (%w): %s; see also `ulimit -v`", ErrMapLimit, err, MapLimitRemedy)
	}
	return err
}

// allocate makes a future segment, under a temporary name. It leaves that share of the reserves.
func (d *disk) allocate(size int, warm vfs.Warmth, keep share) (*mapping, error) {
	if err := d.counted.allow(1, keep); err != nil {
		return nil, err
	}
	var r vfs.Region
	path := d.temporary(d.hot)
	err := d.hot.spend(int64(size), keep, func() (err error) {
		r, err = d.hot.Allocate(path, size, warm)
		if err != nil && !errors.Is(err, fs.ErrExist) {
			_ = d.hot.Remove(path) // or else the next Open does
		}
		return err
	})
	if err != nil {
		return nil, explainMapping(err)
	}
	m := d.track(d.hot, path, r)
	if err := d.edit(m); err != nil {
		d.unmap(m)
		_ = d.hot.Remove(path) // or else the next Open does
		return nil, err
	}
	m.reusable = true
	return m, nil
}

// edit gives a future segment its editor, if the medium wants one.
func (d *disk) edit(m *mapping) (err error) {
	if d.medium == pmem.File {
		m.editor, err = m.place.Edit(m.path(), m.id)
	}
	return err
}

func (d *disk) unmap(m *mapping) {
	d.mu.Lock()
	delete(d.mappings, m)
	d.mu.Unlock()
	m.close()
	d.counted.add(-1)
}

func (d *disk) unmapAll() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for m := range d.mappings {
		m.close()
	}
	d.counted.add(-int64(len(d.mappings)))
	clear(d.mappings)
}
