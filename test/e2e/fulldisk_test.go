//go:build system

package e2e

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/healkv/heal/client"
	"github.com/healkv/heal/internal/kv"
)

// smallDisk gives a node's next life a tmpfs of its own, in a user and mount
// namespace of its own. It returns a function that fills the disk, and that one a function that frees it.
func (s *site) smallDisk(id int) (fill func() (free func())) {
	s.t.Helper()
	unshare, err := exec.LookPath("unshare")
	s.must(err)
	// The namespace may not look into this process's descriptors, where the binary is.
	binary, err := os.Open(s.Binary())
	s.must(err)
	s.t.Cleanup(func() { _ = binary.Close() })
	node, mount := s.NodeConfig(id), filepath.Join(s.Dir(), "small")
	node.Dir = filepath.Join(mount, "data")
	s.must(errors.Join(os.Mkdir(mount, 0o700), s.Save()))
	s.Node(id).Command = func(cmd *exec.Cmd) {
		script := `mount -t tmpfs -o size=96m tmpfs "$0" && exec /proc/self/fd/3 "$@"`
		cmd.Path, cmd.ExtraFiles = unshare, []*os.File{binary}
		cmd.Args = append([]string{"unshare", "--map-root-user", "--mount", "sh", "-c", script, mount}, cmd.Args[1:]...)
	}
	return func() func() {
		path := fmt.Sprintf("/proc/%d/root%s/ballast", s.Node(id).Process().PID(), mount)
		if err := os.WriteFile(path, make([]byte, 96*mib), 0o600); !errors.Is(err, syscall.ENOSPC) {
			s.t.Fatalf("filling the disk: %v", err)
		}
		return func() { s.must(os.Remove(path)) }
	}
}

func TestFullDiskRefusesWritesUntilThereIsRoom(t *testing.T) {
	t.Parallel()
	s := prepare(t, nodes(1))
	fill := s.smallDisk(1)
	s.startAll()
	s.write(1, "before", 100, 100)
	free := fill()

	conn, value := s.dial(1), strings.Repeat("v", 16<<10)
	defer conn.Close()
	var err error
	for i := 0; err == nil; i++ {
		if err = conn.Set(s.ctx, keyOf("filler", i), []byte(value)); err == nil {
			s.want[keyOf("filler", i)] = value
		}
	}
	if !errors.Is(err, client.ErrNotApplied) || !strings.Contains(err.Error(), "no space") {
		t.Fatalf("the first write to fail gave: %v", err)
	}
	s.delete(1, "before", 10)
	s.verify()

	free()
	s.until(func() error { return conn.Set(s.ctx, "after", nil) })
	s.write(1, "after", 500, 16<<10)
	s.verify()
}

func TestFollowerWithAFullDiskLeavesUntilThereIsRoom(t *testing.T) {
	t.Parallel()
	s := prepare(t)
	fill := s.smallDisk(3)
	s.startAll()
	s.write(1, "before", 100, 100)
	free := fill()
	for part := 0; len(s.info(1).Members) == 3; part++ {
		s.write(1, fmt.Sprint("filler", part), 50, 16<<10)
	}
	s.awaitWaiting(3, "waiting for room on the disk")
	away := s.info(1)
	s.throughout(2*s.Config.Lease, func() { s.write(2, "meanwhile", 10, 100) })
	if now := s.info(1); now.Epoch != away.Epoch {
		t.Errorf("node 3 kept rejoining without room: the epoch went from %d to %d", away.Epoch, now.Epoch)
	}

	free()
	s.await(3, "came back", func(i kv.Info) bool { return i.State == kv.Online })
	s.recovered(3, "incremental")
	s.write(3, "after", 100, 100)
	s.verify()
}
