// Package clustertest gives tests a real cluster of the code in this checkout,
// and builds and runs heal for them. It reads these variables:
//
//	HEAL_TEST_BINARY     a heal program to use instead of building one
//	HEAL_TEST_RDMA_ADDR  an address of an RDMA port: clusters use verbs, and long leases
//	HEAL_TEST_LEASE      another lease than the long one, such as 1500ms
//	HEAL_TEST_DAX_DIR    a DAX mount: clusters keep their data there
package clustertest

import (
	"context"
	"os"
	"regexp"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/healkv/heal/internal/config"
	"github.com/healkv/heal/internal/verify/cluster"
)

// RDMA reports whether clusters run over verbs, where network faults by proxy have no hold.
func RDMA() bool { return os.Getenv("HEAL_TEST_RDMA_ADDR") != "" }

// Context ends with the test, or after a time that only a hang should reach.
func Context(t testing.TB) context.Context {
	patience := 2 * time.Minute
	if RDMA() {
		patience = 8 * time.Minute
	}
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	return ctx
}

// Options fills in what the environment decides, and a lease that a busy machine
// keeps. The given Configure runs last, and so may change that.
func Options(t testing.TB, options cluster.Options) cluster.Options {
	t.Helper()
	if options.Binary == "" {
		options.Binary = Binary(t)
	}
	dax := os.Getenv("HEAL_TEST_DAX_DIR")
	if options.Dir != "" {
		dax = ""
	} else {
		options.Dir = tempDir(t, dax)
	}
	if RDMA() {
		options.Host = os.Getenv("HEAL_TEST_RDMA_ADDR")
	}
	options.Env = append([]string{promptExit + " " + os.Getenv("GORACE")}, options.Env...)
	patient := func(c *config.Config) {
		c.Heartbeat, c.Lease = 20*time.Millisecond, time.Second
		if RDMA() {
			c.Transport, c.Heartbeat, c.Lease = config.TransportRDMA, 100*time.Millisecond, 4*time.Second
			c.ColdStartWait, c.RequestTimeout = time.Minute, 20*time.Second
		}
		if text := os.Getenv("HEAL_TEST_LEASE"); text != "" {
			var err error
			c.Lease, err = config.ParseDuration(text)
			require.NoError(t, err, "HEAL_TEST_LEASE")
		}
		// Tests that look into the files expect one shard, which is what a small machine chooses by itself.
		if config.SuggestedShards() > 1 {
			c.Shards = 1
		}
		if dax != "" {
			c.Medium = config.MediumDAX
		}
	}
	options.Configure = cluster.Chain(patient, options.Configure)
	return options
}

func tempDir(t testing.TB, parent string) string {
	t.Helper()
	dir, err := os.MkdirTemp(parent, "heal-test-")
	require.NoError(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

// New returns a cluster with nothing started, which is closed with the test. The
// test fails if a process logs a race or a panic, or ends without Kill, Terminate or Wait.
func New(t testing.TB, options cluster.Options) *cluster.Cluster {
	t.Helper()
	return forTest(t, cluster.New, options)
}

// Open is like New, for a configuration that the test has written into options.Dir.
func Open(t testing.TB, options cluster.Options) *cluster.Cluster {
	t.Helper()
	return forTest(t, cluster.Open, options)
}

func forTest(t testing.TB, create func(cluster.Options) (*cluster.Cluster, error), options cluster.Options) *cluster.Cluster {
	t.Helper()
	c, err := create(Options(t, options))
	require.NoError(t, err)
	t.Cleanup(func() {
		assert.NoError(t, c.Crashed())
		c.Close()
		inspect(t, c)
	})
	return c
}

// Start returns a cluster from New whose nodes are all online.
func Start(t testing.TB, options cluster.Options) *cluster.Cluster {
	t.Helper()
	c := New(t, options)
	require.NoError(t, c.Start(Context(t)))
	return c
}

var disaster = regexp.MustCompile(`(?m)^(WARNING: DATA RACE|panic: |fatal error: |SIG[A-Z]+: |.*ERROR: AddressSanitizer)`)

func inspect(t testing.TB, c *cluster.Cluster) {
	for _, m := range c.Members() {
		log := m.Log()
		if at := disaster.FindStringIndex(log); at != nil {
			t.Errorf("%s logged:\n%.8000s", m, log[at[0]:])
		}
	}
	if t.Failed() {
		for _, m := range c.Members() {
			t.Logf("the log of %s ends with:\n%s", m, cluster.Tail(m.LogPath(), 40))
		}
	}
}
