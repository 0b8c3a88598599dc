package upgrade

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/healkv/heal/internal/verify/cluster/clustertest"
)

const releaseCommit = "69b970d5383b6fef48fc02c5df52847e3f465572"

// releaseTree is the release's source. Go's patterns and the linter skip a directory
// whose name begins with a dot, and git ignores this one.
var releaseTree = sync.OnceValues(func() (string, error) {
	root, err := clustertest.Root()
	if err != nil {
		return "", err
	}
	tree := filepath.Join(root, ".cache", "release", releaseCommit[:7])
	return tree, extract(root, releaseCommit, tree)
})

var releaseBinary = sync.OnceValues(func() (string, error) {
	// The guest cannot write to the checkout, so hack/test-rdma builds for it.
	if path := os.Getenv("HEAL_TEST_RELEASE_BINARY"); path != "" {
		return path, nil
	}
	tree, err := releaseTree()
	if err != nil {
		return "", err
	}
	return clustertest.Build(tree, "heal", "./cmd/heal", clustertest.TagFlags())
})

// extract puts a commit's files at tree, whole or not at all, unless they are there.
func extract(repository, commit, tree string) error {
	if _, err := os.Stat(tree); err == nil {
		return nil
	}
	if err := os.MkdirAll(filepath.Dir(tree), 0o755); err != nil {
		return err
	}
	work, err := os.MkdirTemp(filepath.Dir(tree), "extracting-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(work)
	archive := filepath.Join(work, "tree.tar")
	if output, err := exec.Command("git", "-C", repository, "archive", "--prefix=tree/", "-o", archive, commit).CombinedOutput(); err != nil {
		return fmt.Errorf("the release, commit %.7s, cannot be read from the history of %s: %w\n%s"+
			"In a shallow clone, run `git fetch --unshallow`; a copy without .git needs a clone instead", commit, repository, err, output)
	}
	if output, err := exec.Command("tar", "-C", work, "-xf", archive).CombinedOutput(); err != nil {
		return fmt.Errorf("unpacking the release: %w\n%s", err, output)
	}
	// If the name exists, another test process was quicker.
	if err := os.Rename(filepath.Join(work, "tree"), tree); !os.IsExist(err) {
		return err
	}
	return nil
}

// versions is a thing of the release, and its counterpart in this checkout.
type versions struct{ release, current string }

func trees(t *testing.T) versions {
	t.Helper()
	return versions{need(t, releaseTree), need(t, clustertest.Root)}
}

func binaries(t *testing.T) versions {
	t.Helper()
	return versions{need(t, releaseBinary), clustertest.Binary(t)}
}

func need(t *testing.T, find func() (string, error)) string {
	t.Helper()
	path, err := find()
	require.NoError(t, err)
	return path
}

func readFile(t *testing.T, path ...string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(path...))
	require.NoError(t, err)
	return string(text)
}

func TestHistoryWithoutTheReleaseNamesTheRemedy(t *testing.T) {
	tree := filepath.Join(t.TempDir(), "tree")
	err := extract(need(t, clustertest.Root), strings.Repeat("1", 40), tree)
	assert.ErrorContains(t, err, "git fetch --unshallow", "extracting a commit that is not there")
	left, _ := os.ReadDir(filepath.Dir(tree))
	assert.Empty(t, left)
}
