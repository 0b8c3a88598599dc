package clustertest

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"
)

// Binary returns a heal program, built once per test process with the test's own -race and -tags.
func Binary(t testing.TB) string {
	t.Helper()
	path, err := binary()
	if err != nil {
		t.Fatal(err)
	}
	return path
}

var binary = sync.OnceValues(func() (string, error) {
	if path := os.Getenv("HEAL_TEST_BINARY"); path != "" {
		return filepath.Abs(path)
	}
	module, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		return "", fmt.Errorf("go env: %w; without Go, set HEAL_TEST_BINARY", err)
	}
	// A lasting place needs no cleaning up, and lets go build skip the link while nothing has changed.
	root, flags := filepath.Dir(strings.TrimSpace(string(module))), buildFlags()
	path := filepath.Join(root, ".cache", "test", "heal"+strings.NewReplacer("=", "-", ",", "-").Replace(strings.Join(flags, "")))
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return "", err
	}
	lock, err := os.Create(path + ".lock")
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return "", err
	}
	build := exec.Command("go", append(append([]string{"build", "-buildvcs=false", "-o", path}, flags...), "./cmd/heal")...)
	build.Dir = root
	if output, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building heal: %w\n%s", err, output)
	}
	// An open descriptor keeps this very build, should another test process replace the file.
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), fd), err
})

func buildFlags() (flags []string) {
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range info.Settings {
			if setting.Key == "-race" || setting.Key == "-tags" || setting.Key == "-asan" {
				flags = append(flags, setting.Key+"="+setting.Value)
			}
		}
	}
	return flags
}
