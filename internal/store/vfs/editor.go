package vfs

import (
	"errors"
	"io"
	"io/fs"

	"golang.org/x/sys/unix"
)

// ErrReplaced is Edit's refusal of another file than the one that was meant.
var ErrReplaced = errors.New("another file has taken the name")

type editor struct{ fd int }

// Edit implements FS.
func (OS) Edit(path string, id FileID) (Editor, error) {
	fd, err := unix.Open(path, unix.O_WRONLY|unix.O_CLOEXEC|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	var stat unix.Stat_t
	err = unix.Fstat(fd, &stat)
	if err == nil && idOf(&stat) != id {
		err = ErrReplaced
	}
	if err != nil {
		return nil, errors.Join(&fs.PathError{Op: "open", Path: path, Err: err}, unix.Close(fd))
	}
	return editor{fd}, nil
}

func (e editor) Close() error { return unix.Close(e.fd) }

func (e editor) WriteAt(pieces [][]byte, at int) error {
	for len(pieces) > 0 {
		n, err := unix.Pwritev(e.fd, pieces, int64(at))
		switch {
		case errors.Is(err, unix.EINTR):
			continue
		case err != nil:
			return err
		case n == 0 && len(pieces[0]) > 0:
			return io.ErrShortWrite
		}
		for at += n; len(pieces) > 0 && n >= len(pieces[0]); pieces = pieces[1:] {
			n -= len(pieces[0])
		}
		if n > 0 {
			pieces[0] = pieces[0][n:]
		}
	}
	return nil
}
