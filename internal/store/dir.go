package store

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/healkv/heal/internal/store/vfs"
)

// The reasons for which a directory is refused. Errors wrap them, or ErrNewerFormat.
var (
	ErrLocked    = errors.New("in use by another process")
	ErrMismatch  = errors.New("belongs elsewhere")
	ErrUnstamped = errors.New("holds files but no valid stamp")
)

// ErrDirGone is wrapped by the errors of Dir.Check. Unlike ErrGone, it concerns every store in the directory.
var ErrDirGone = errors.New("was deleted, moved or replaced while in use")

// ReserveName is the file that holds room back. It has no content, so a directory with nothing else counts as empty.
const ReserveName = "heal.reserve"

// Identity is whose a directory is.
type Identity struct {
	Cluster string // the cluster's name
	Role    string // "node", "cm" or "pmem"
	ID      int
	Shards  int // 0 agrees with any number
}

// Dir is a locked directory. Its methods are safe for concurrent use.
type Dir struct {
	path      string
	lock      *os.File
	corrected bool

	mu    sync.Mutex
	stamp stamp
	// stampFile stays open, so that no later file can get its inode's number.
	stampFile *os.File
}

// OpenDir creates the directory if it is missing, locks it, and stamps it or checks its stamp.
func OpenDir(dir string, id Identity) (*Dir, error) {
	if err := (vfs.OS{}).MkdirAll(dir); err != nil {
		return nil, fmt.Errorf("cannot create the data directory: %w", err)
	}
	// The lock is on the directory itself: there is no file to delete by mistake, or to clean up.
	lock, err := os.OpenFile(dir, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, fmt.Errorf("cannot open the data directory: %w", err)
	}
	d := &Dir{path: dir, lock: lock}
	err = unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		err = fmt.Errorf("directory %s is %w: stop that process, or give this one a directory of its own", dir, ErrLocked)
	} else if err != nil {
		err = fmt.Errorf("cannot lock directory %s: %w", dir, err)
	} else {
		err = d.claim(id)
	}
	if err != nil {
		d.Close()
		return nil, err
	}
	return d, nil
}

func (d *Dir) claim(id Identity) error {
	data, err := os.ReadFile(filepath.Join(d.path, StampName))
	if errors.Is(err, fs.ErrNotExist) {
		return d.adopt(id)
	}
	if err != nil {
		return err
	}
	d.stamp, err = parseStamp(d.path, data)
	if errors.Is(err, ErrUnstamped) {
		d.stamp, err = parseStamp(d.path, correctStamp(data))
		d.corrected = true
	}
	if err != nil {
		return err
	}
	if err := d.stamp.check(d.path, id); err != nil {
		return err
	}
	// On a full disk the file stays as it is, and is corrected again at the next start.
	if d.corrected && d.write(d.stamp) == nil {
		return nil
	}
	// An earlier process may have died between a rename and its sync.
	return errors.Join(d.holdStamp(), d.lock.Sync())
}

func (d *Dir) adopt(id Identity) error {
	entries, err := os.ReadDir(d.path)
	if err != nil {
		return err
	}
	for _, e := range entries {
		if name := e.Name(); name != "lost+found" && name != ReserveName && name != temporaryName(StampName) && name != releasedTemporaryStamp {
			return fmt.Errorf("directory %s %w (it has %q and no %s): name an empty directory, or move its contents away",
				d.path, ErrUnstamped, name, StampName)
		}
	}
	if err := d.lock.Chmod(0o700); err != nil && !errors.Is(err, fs.ErrPermission) {
		return err
	}
	return d.write(stamp{Identity: id})
}

func (d *Dir) write(s stamp) error {
	if err := WriteFile(filepath.Join(d.path, StampName), s.encode()); err != nil {
		return err
	}
	d.stamp = s
	return d.holdStamp()
}

func (d *Dir) holdStamp() error {
	f, err := os.Open(filepath.Join(d.path, StampName))
	if err != nil {
		return err
	}
	if d.stampFile != nil {
		d.stampFile.Close()
	}
	d.stampFile = f
	return nil
}

// Check returns nil while the path still leads to the directory that OpenDir locked, and to its stamp.
// Otherwise the error wraps ErrDirGone, or is failed I/O.
func (d *Dir) Check() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.check()
}

func (d *Dir) check() error {
	if err := stillNamed(d.lock, d.path); err != nil {
		return fmt.Errorf("directory %w", err)
	}
	return stillNamed(d.stampFile, filepath.Join(d.path, StampName))
}

// RestoreStamp mends a stamp that was deleted, or replaced by its equal, in a directory that is
// otherwise still the one that OpenDir locked. It overwrites nothing.
func (d *Dir) RestoreStamp() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := stillNamed(d.lock, d.path); err != nil {
		return err
	}
	data, err := os.ReadFile(filepath.Join(d.path, StampName))
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return d.write(d.stamp)
	case err != nil:
		return err
	case !bytes.Equal(data, d.stamp.encode()):
		return d.check()
	}
	return d.holdStamp()
}

func stillNamed(f *os.File, path string) error {
	held, err := f.Stat()
	if err != nil {
		return fmt.Errorf("%s cannot be checked: %w", path, err)
	}
	named, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, unix.ENOTDIR), err == nil && !os.SameFile(held, named):
		return fmt.Errorf("%s %w", path, ErrDirGone)
	case err != nil:
		return fmt.Errorf("%s cannot be checked: %w", path, err)
	}
	return nil
}

// Corrected reports that OpenDir put right one wrong byte in the stamp.
func (d *Dir) Corrected() bool { return d.corrected }

// Path is the directory, as it was given.
func (d *Dir) Path() string { return d.path }

// ShardDir is where shard i keeps its store.
func (d *Dir) ShardDir(i int) string { return filepath.Join(d.path, fmt.Sprintf("shard-%d", i)) }

// ClusterID is the random identity of the cluster. It is zero until set.
func (d *Dir) ClusterID() [16]byte {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.stamp.clusterID
}

// Shards is the number in the stamp, or 0.
func (d *Dir) Shards() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.stamp.Shards
}

// SetShards stamps the number durably. It refuses to replace a different one.
func (d *Dir) SetShards(count int) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	s := d.stamp
	s.Shards = count
	if err := d.stamp.check(d.path, s.Identity); err != nil || s == d.stamp {
		return err
	}
	return d.write(s)
}

// SetClusterID stamps the identity durably. It refuses to replace a different one.
func (d *Dir) SetClusterID(id [16]byte) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	s := d.stamp
	if s.clusterID == id {
		return nil
	}
	if s.clusterID != [16]byte{} {
		return fmt.Errorf("directory %s %w: it holds data of cluster %x, but this cluster is %x, though both are named %q: "+
			"name the right directory, or empty this one to join afresh", d.path, ErrMismatch, s.clusterID, id, s.Cluster)
	}
	if err := d.check(); err != nil {
		return err
	}
	s.clusterID = id
	return d.write(s)
}

// Close releases the lock.
func (d *Dir) Close() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.stampFile != nil {
		d.stampFile.Close()
	}
	// A child between fork and exec shares the descriptor, and would keep the lock for that long.
	_ = unix.Flock(int(d.lock.Fd()), unix.LOCK_UN)
	return d.lock.Close()
}

// releasedTemporaryStamp is what a crash of the first release may have left in a new directory.
const releasedTemporaryStamp = StampName + ".tmp"

// temporaryName is one that no operator's copy of the file would get.
func temporaryName(name string) string { return ".heal-unfinished-" + name }

// WriteFile replaces a file durably, with mode 0600. A crash leaves the old contents or the new.
// Calls for one path must not overlap.
func WriteFile(path string, data []byte) error {
	temporary := filepath.Join(filepath.Dir(path), temporaryName(filepath.Base(path)))
	f, err := os.OpenFile(temporary, os.O_WRONLY|os.O_CREATE|os.O_TRUNC|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err == nil {
		err = f.Sync()
	}
	err = errors.Join(err, f.Close())
	if err == nil {
		err = os.Rename(temporary, path)
	}
	if err != nil {
		os.Remove(temporary)
		return err
	}
	return vfs.OS{}.SyncDir(filepath.Dir(path))
}
