package store

// How frames get into the open segment. On `dax` and `emulated` they are stored into its mapping. On `file`
// that would cost a page fault after every flush, so they gather in a window, and WriteOut hands them to the
// kernel in one call. Until then readers find them in the window, and a killed process loses them.

import (
	"fmt"
	"runtime/debug"
	"slices"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/store/cpu"
)

const (
	windowBytes = 128 << 10
	// A frame of this part of a window is worth a call of its own, which saves copying it.
	directPart = 8
	// maxIdleWindows bounds those that wait for their readers, and those that wait to be used.
	maxIdleWindows = 8
)

// window holds frames of the open segment from offset start on. It is used again only once its readers are gone.
type window struct {
	start int
	data  []byte
	// written is the offset before which the file has them.
	written cpu.Word
}

// stage is the owner's.
type stage struct {
	free []*window
	// cleared is the offset up to which the open segment's file has frames or zeros of this use.
	cleared int
	header  [frameHeaderBytes]byte
	pieces  [][]byte
}

// staged returns the rest of the window from an offset that the file does not have yet, and otherwise nil.
func (g *segment) staged(offset int) []byte {
	w := g.window.Load()
	if w == nil || offset < int(w.written.Load()) || offset-w.start >= len(w.data) {
		return nil
	}
	return w.data[offset-w.start:]
}

// put places a frame at the end of the open segment, which has room. It returns nil after a fault.
func (s *Store) put(h shape, r *kv.Record) frame {
	g := s.active
	offset, size := g.used, h.frameBytes()
	f := frame(g.data[offset : offset+size])
	switch w := g.window.Load(); {
	case g.editor == nil && g.recycled:
		clear(g.data[offset+size : g.endMark(offset+size)])
	case g.editor == nil:
	case size >= s.windowBytes()/directPart:
		if !s.putDirectly(h, r) {
			return nil
		}
		return f
	case w != nil && offset+size-w.start <= len(w.data):
		f = w.data[offset-w.start:][:size]
	case s.writeOut():
		f = s.openWindow().data[:size]
	default:
		return nil
	}
	f.encode(h, r, salt(g.number, offset))
	return f
}

func (s *Store) windowBytes() int { return min(windowBytes, s.opts.SegmentBytes) }

func (s *Store) openWindow() *window {
	s.closeWindow()
	var w *window
	if last := len(s.stage.free) - 1; last >= 0 {
		w, s.stage.free = s.stage.free[last], s.stage.free[:last]
	} else {
		w = &window{data: make([]byte, s.windowBytes())}
	}
	w.start = s.active.used
	w.written.Store(uint64(w.start))
	s.active.window.Store(w)
	return w
}

// closeWindow follows writeOut.
func (s *Store) closeWindow() {
	if w := s.active.window.Swap(nil); w != nil && len(s.retired.waiting.windows) < maxIdleWindows {
		s.retired.waiting.windows = append(s.retired.waiting.windows, w)
	}
}

func (p *stage) takeBack(windows []*window) {
	p.free = append(p.free, windows[:min(len(windows), maxIdleWindows-len(p.free))]...)
	clear(windows)
}

// WriteOut hands the kernel all that was appended, so that it outlives the process and Sync covers it.
// It is the owner's. A failure is latched.
func (s *Store) WriteOut() {
	if s.written.Load() != s.end.Load() && s.fault.Load() == nil {
		s.writeOutGuarded()
	}
}

func (s *Store) writeOutGuarded() {
	defer s.guard(debug.SetPanicOnFault(true))
	s.writeOut()
}

func (s *Store) writeOut() (ok bool) {
	g := s.active
	if unwritten := int(s.end.Load() - s.written.Load()); unwritten > 0 && g.editor != nil {
		at := g.used - unwritten
		return s.writeFile(at, g.used, g.staged(at)[:unwritten])
	}
	s.written.Store(s.end.Load())
	return true
}

// putDirectly writes a large frame from where its parts are.
func (s *Store) putDirectly(h shape, r *kv.Record) bool {
	g, header := s.active, frame(s.stage.header[:])
	padding := zeros[:h.frameBytes()-frameHeaderBytes-len(r.Key)-len(r.Value)]
	header.encodeHeader(h, r)
	sum := salt(g.number, g.used)
	for _, part := range [...][]byte{header[4:], r.Key, r.Value, padding} {
		sum = cpu.CRC32C(sum, part)
	}
	le.PutUint32(header, sum)
	return s.writeOut() && s.writeFile(g.used, g.used+h.frameBytes(), header, r.Key, r.Value, padding)
}

// writeFile writes the open segment from at to end, and zeros after that. They are the end mark, and
// they fill the page, which the kernel would otherwise have to read first.
func (s *Store) writeFile(at, end int, pieces ...[]byte) (ok bool) {
	g, p := s.active, &s.stage
	if !s.sound() {
		return false
	}
	p.pieces = append(p.pieces, pieces...)
	if mark := g.endMark(end); mark > p.cleared {
		p.cleared = min((mark+pageBytes-1)&^(pageBytes-1), len(g.data))
		p.pieces = append(p.pieces, zeros[:p.cleared-end])
	}
	// If the file has been truncated this faults, where a write would hide the loss behind a hole.
	cpu.Touch(&g.data[len(g.data)-1])
	err := g.editor.WriteAt(p.pieces, at)
	p.pieces = slices.Delete(p.pieces, 0, len(p.pieces))
	if err != nil {
		s.fail(fmt.Errorf("write to %s failed: %w", g.path(), err))
		return false
	}
	if w := g.window.Load(); w != nil {
		w.written.Store(uint64(end))
	}
	s.written.Store(uint64(g.position(end)))
	return true
}
