// Package vfs is all that the store asks of a file system, and the real one.
package vfs

import "io"

// FS is a file system. A change to a directory is durable only after SyncDir.
// A full disk is an error that wraps syscall.ENOSPC or EDQUOT.
type FS interface {
	// MkdirAll creates the directory durably.
	MkdirAll(dir string) error
	// List returns the names of the files in dir, sorted.
	List(dir string) ([]string, error)
	// Allocate creates a file of zeros whose space is reserved, and maps it for writing.
	Allocate(path string, size int, warm Warmth) (Region, error)
	// Edit opens a file for writing in place, if it is still the one with that id.
	Edit(path string, id FileID) (Editor, error)
	// Map maps a whole file, which may be empty. The mapping outlives the file's name.
	Map(path string, writable bool) (Region, error)
	// Create creates a new file, to be written from its start.
	Create(path string) (File, error)
	Rename(from, to string) error
	// Link gives a file a second name, which nothing may have yet.
	Link(from, to string) error
	Remove(path string) error
	SyncDir(dir string) error
	// Stat describes whatever has the name.
	Stat(path string) (Info, error)
	// Head reads the first bytes of a file, or all if it has fewer.
	Head(path string, bytes int) ([]byte, error)
	// Space describes the file system that holds dir.
	Space(dir string) (Space, error)
	// Truncate shortens a file. Its mappings must not be touched beyond the new size.
	Truncate(path string, size int64) error
	// Extend reserves space for a file up to size, and creates the file if it is missing.
	Extend(path string, size int64) error
}

// Warmth is how much Allocate does ahead of time.
type Warmth uint8

// Each does more than the one before.
const (
	Cold    Warmth = iota // the space is reserved
	Hurried               // the pages are in memory, in whatever size comes quickest
	Cached                // they have the size that suits the medium
	Written               // the disk has zeros, so that a flush changes no metadata
)

// Editor writes into a file, whose mappings then show the bytes. Their Flush makes them durable.
type Editor interface {
	// WriteAt writes the pieces one after another, and may change the slice. If it fails, it may have written any part.
	WriteAt(pieces [][]byte, at int) error
	Close() error
}

// FileID tells a file from every other that exists, or is mapped, at the same time.
type FileID struct{ Device, Inode uint64 }

// Info describes a file.
type Info struct {
	ID     FileID
	Size   int64
	Plain  bool // a regular file, and not through a link
	Shared bool // it has another name too
}

// Space is in bytes. Total is 0 if the file system does not say. A quota may allow less than Free.
type Space struct{ Total, Free int64 }

// Region is a mapped file.
type Region interface {
	Bytes() []byte
	// Flush makes Bytes()[from:to] durable.
	Flush(from, to int) error
	// Rewrite is Flush for bytes that a failed flush may have left looking clean.
	// Nothing else may store to the region meanwhile.
	Rewrite(from, to int) error
	Close() error
}

// File is a file being written.
type File interface {
	io.WriteCloser
	Sync() error
}
