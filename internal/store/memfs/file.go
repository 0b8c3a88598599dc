package memfs

import "io/fs"

const lineBytes = 64

type inode struct {
	data []byte // what a process sees
	disk []byte // what is durable
	// lostFrom:lostTo was in a flush that failed. As in Linux's page cache it looks
	// clean, and a later flush passes over it.
	lostFrom, lostTo int
}

func (n *inode) growDisk(size int) {
	n.disk = append(n.disk, make([]byte, max(0, size-len(n.disk)))...)
}

// handle is both a vfs.Region and a vfs.File.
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
		n.lostFrom, n.lostTo = from, to
		return err
	}
	n.growDisk(len(n.data))
	if rewrite && from < n.lostTo && n.lostFrom < to {
		n.lostFrom, n.lostTo = 0, 0
	}
	if end := min(to, n.lostFrom); from < end {
		copy(n.disk[from:end], n.data[from:end])
	}
	if start := max(from, n.lostTo); start < to {
		copy(n.disk[start:to], n.data[start:to])
	}
	return nil
}
