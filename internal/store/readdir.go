package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// StoppedDir is a directory that no process uses or can begin to use, held for reading.
type StoppedDir struct {
	lock *os.File
	// Identity is zero if the stamp has Damage.
	Identity
	// Joined is set once the directory belongs to a cluster, and so must have its stores.
	Joined bool
	Damage *Finding
}

// HoldDir is OpenDir for those who change nothing. It refuses a stamp other than want, unless that is zero.
func HoldDir(dir string, want Identity) (*StoppedDir, error) {
	lock, err := os.OpenFile(dir, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, fmt.Errorf("cannot open the data directory: %w", err)
	}
	d := &StoppedDir{lock: lock}
	err = unix.Flock(int(lock.Fd()), unix.LOCK_SH|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		err = fmt.Errorf("directory %s is %w: stop the node first", dir, ErrLocked)
	} else if err != nil {
		err = fmt.Errorf("cannot lock directory %s: %w", dir, err)
	} else {
		err = d.readStamp(dir, want)
	}
	if err != nil {
		d.Close()
		return nil, err
	}
	return d, nil
}

func (d *StoppedDir) readStamp(dir string, want Identity) error {
	path := filepath.Join(dir, StampName)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		d.Damage = &Finding{Extent: Extent{File: path}, What: "the file is missing", Hit: HitNoRecord}
		return nil
	}
	if err != nil {
		return err
	}
	s, err := parseStamp(dir, data)
	if errors.Is(err, ErrUnstamped) {
		d.Damage = &Finding{Extent: Extent{File: path}, What: "the file fails its checksum", Hit: HitNoRecord}
		return nil
	}
	if err != nil {
		return err
	}
	d.Identity, d.Joined = s.Identity, s.clusterID != [16]byte{}
	if want == (Identity{}) {
		return nil
	}
	return s.check(dir, want)
}

// Close releases the lock.
func (d *StoppedDir) Close() { _ = d.lock.Close() }

// Stamped returns whose a directory is, or zeros if it does not say. It takes no lock.
func Stamped(dir string) Identity {
	var d StoppedDir
	_ = d.readStamp(dir, Identity{})
	return d.Identity
}

// CheckStamp returns the ErrMismatch for which OpenDir would refuse a directory, if any. It takes no lock.
func CheckStamp(dir string, want Identity) error {
	if err := new(StoppedDir).readStamp(dir, want); errors.Is(err, ErrMismatch) {
		return err
	}
	return nil
}
