package memfs

import (
	"bytes"
	"io/fs"
)

const lineBytes = 64

type inode struct {
	data []byte // what a process sees
	disk []byte // what is durable
	// lost is the bytes from lostAt on that were in a flush that failed. As in Linux's page
	// cache they look clean, and a later flush passes over them unless they have changed.
	lost   []byte
	lostAt int
	number uint64 // given by the first Stat
	linked bool   // it has had a second name
}

func (n *inode) growDisk(size int) {
	n.disk = append(n.disk, make([]byte, max(0, size-len(n.disk)))...)
}

// handle is a vfs.Region, a vfs.File and a vfs.Editor.
type handle struct {
	fs       *FS
	node     *inode
	path     string
	writable bool
}

func (h *handle) Bytes() []byte { return h.node.data }
func (h *handle) Close() error  { return nil }
func (h *handle) Sync() error   { return h.Flush(0, len(h.node.data)) }

func (h *handle) Write(p []byte) (int, error) {
	h.fs.mu.Lock()
	defer h.fs.mu.Unlock()
	if err := h.fs.call("write", h.path); err != nil {
		return 0, err
	}
	if err := h.fs.room(h.path, len(p)); err != nil {
		return 0, err
	}
	h.node.data = append(h.node.data, p...)
	return len(p), nil
}

// WriteAt leaves a part behind if it fails.
func (h *handle) WriteAt(pieces [][]byte, at int) error {
	h.fs.mu.Lock()
	defer h.fs.mu.Unlock()
	end := at
	for _, piece := range pieces {
		end += len(piece)
	}
	err := h.fs.call("write", h.path)
	if err != nil {
		end = at + (end-at)*(h.fs.calls%5)/4
	}
	for _, piece := range pieces {
		at += copy(h.node.data[at:end], piece)
	}
	return err
}

func (h *handle) Flush(from, to int) error   { return h.flush(from, to, false) }
func (h *handle) Rewrite(from, to int) error { return h.flush(from, to, true) }

func (h *handle) flush(from, to int, rewrite bool) error {
	h.fs.mu.Lock()
	defer h.fs.mu.Unlock()
	if !h.writable {
		return &fs.PathError{Op: "flush", Path: h.path, Err: fs.ErrPermission}
	}
	n := h.node
	if err := h.fs.call("flush", h.path); err != nil {
		n.lost, n.lostAt = bytes.Clone(n.data[from:to]), from
		return err
	}
	n.growDisk(len(n.data))
	if start, end := max(from, n.lostAt), min(to, n.lostAt+len(n.lost)); start < end {
		if !rewrite && bytes.Equal(n.data[start:end], n.lost[start-n.lostAt:end-n.lostAt]) {
			copy(n.disk[from:start], n.data[from:start])
			from = end
		} else {
			n.lost = nil
		}
	}
	copy(n.disk[from:to], n.data[from:to])
	return nil
}
