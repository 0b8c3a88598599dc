//go:build rdma

package rdma

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/healkv/heal/cgo"
	"github.com/healkv/heal/internal/transport"
	"github.com/healkv/heal/internal/transport/conformance"
)

func testOptions() Options {
	return Options{GIDIndex: -1, PeerAddress: os.Getenv("HEAL_TEST_RDMA_ADDR")}
}

// chosen is kept, because reading a GID table is slow in the guest.
var chosen = sync.OnceValues(func() (*Transport, error) {
	opened, err := Open(testOptions())
	if err != nil {
		return nil, err
	}
	return opened, opened.Close()
})

// openVerbs sets how many may spin, which otherwise depends on the machine.
func openVerbs(tb testing.TB, spinners int) *Transport {
	tb.Helper()
	first, err := chosen()
	require.NoError(tb, err)
	device, err := cgo.Open(first.Device())
	require.NoError(tb, err)
	opened := newTransport(device, first.port, first.gid)
	opened.host, opened.gidIndex = first.host, first.gidIndex
	opened.spinners = make(chan struct{}, spinners)
	tb.Cleanup(func() {
		assert.Zero(tb, opened.Stats().ReceiverNotReady, "receiver-not-ready events")
		require.NoError(tb, opened.Close())
	})
	return opened
}

func kernelObjects(tb testing.TB) map[string]int {
	devices, err := netlink.RdmaResourceList()
	require.NoError(tb, err)
	counts := make(map[string]int)
	for _, device := range devices {
		for name, count := range device.RdmaResourceSummaryEntries {
			counts[name] += int(count)
		}
	}
	require.Contains(tb, counts, "mr", "the kernel reports no count of memory regions")
	return counts
}

// factory makes one end of each link spin and the other sleep, if mixed.
func factory(mixed bool) conformance.Factory {
	spinners := 0
	return conformance.Factory{
		Open: func(tb testing.TB) transport.Transport {
			if mixed {
				spinners = 1 - spinners
			}
			return openVerbs(tb, spinners)
		},
		Break: breakQueuePair, Resources: kernelObjects,
	}
}

func TestRDMAConformance(t *testing.T) { conformance.Run(t, factory(true)) }

// Every other test wants this count to stay 0, which means something only if it can rise.
func TestRDMAASendWithoutAReceiveIsCounted(t *testing.T) {
	opened, err := Open(testOptions())
	require.NoError(t, err)
	defer opened.Close()
	pair, err := opened.device.NewQueuePair(cgo.Config{Port: opened.Port(), SendDepth: 1, ReceiveDepth: 1})
	require.NoError(t, err)
	defer pair.Close()
	port, err := opened.device.Port(opened.Port())
	require.NoError(t, err)
	require.NoError(t, pair.Connect(cgo.Path{RemoteNumber: pair.Number(), MTUBytes: port.MTUBytes, LID: port.LID,
		Global: port.LID == 0 || port.NeedsGlobal, GID: opened.gid.Address.As16(), GIDIndex: opened.gid.Index}))
	require.NoError(t, pair.Post([]cgo.Work{{Op: cgo.Send, Signalled: true}}))
	for err == nil {
		_, err = pair.Wait(0)
	}
	// The kernel keeps its last reading of the counters for 10 ms.
	for deadline := time.Now().Add(10 * time.Second); opened.Stats().ReceiverNotReady == 0; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("nothing was counted after: %v", err)
		}
	}
}

func TestRDMAHotPathAllocatesNothing(t *testing.T) { conformance.RunAllocations(t, factory(true)) }

func BenchmarkLink(b *testing.B) { conformance.Benchmark(b, factory(false)) }

func BenchmarkSpinningLink(b *testing.B) {
	conformance.Benchmark(b, conformance.Factory{Open: func(tb testing.TB) transport.Transport { return openVerbs(tb, 1) }})
}

func TestGuestOutage(t *testing.T) {
	conformance.RunOutage(t, factory(false), func() error {
		port := readPort("rxe0", 1)
		gid, err := chooseGID(port, -1, host{})
		if err == nil && (!port.active() || !gid.Address.Is4()) {
			err = fmt.Errorf("the port is still %+v", port)
		}
		return err
	})
}

// meet gives the two ends of a connection to two transports, as the peer port does.
func TestRDMABatchIsOneSendAndIdleLinkSleeps(t *testing.T) {
	near, far := openVerbs(t, 0), openVerbs(t, 1)
	a, b := meet(t, linker(near, transport.Messages), linker(far, transport.Messages))
	batch := make([][]byte, 32)
	for i := range batch {
		batch[i] = make([]byte, 100)
	}
	require.NoError(t, a.Send(batch...))
	if n, err := b.Receive(make([][]byte, 64)); n != len(batch) || err != nil {
		t.Fatalf("received %d frames, %v", n, err)
	}
	if stats := near.Stats(); stats.Sends != 1 || stats.Doorbells != 1 || stats.CgoCalls != 1 {
		t.Errorf("one batch cost %+v", stats)
	}
	require.NoError(t, a.Send(make([]byte, 100<<10)))
	if stats := near.Stats(); stats.Sends != 3 || stats.Doorbells != 2 {
		t.Errorf("a frame of two segments brought the counts to %+v", stats)
	}
	_, err := b.Receive(batch)
	require.NoError(t, err)

	before, ended := far.Stats().CgoCalls, make(chan error)
	go func() { _, err := b.Receive(batch); ended <- err }()
	time.Sleep(300 * time.Millisecond)
	assert.LessOrEqual(t, far.Stats().CgoCalls-before, uint64(3), "polls of an idle link")
	require.NoError(t, far.Close())
	assert.ErrorIs(t, <-ended, transport.ErrClosed, "Receive when the transport closed")
}

func TestRDMAHeartbeatIsOneSided(t *testing.T) {
	node, cm := openVerbs(t, 0), openVerbs(t, 0)
	b, p := meet(t, node.Beacon, func(conn net.Conn) (transport.Probe, error) { return cm.Probe(conn, time.Millisecond) })
	stamp, grant := transport.Cell{1}, transport.Cell{2}
	require.NoError(t, b.Publish(&stamp))

	// With its lock held the node's side can run no code, as if it were frozen.
	frozen := b.(*beacon)
	frozen.mu.Lock()
	var seen, granted transport.Cell
	err := errors.Join(p.Write(&grant), p.Read(&seen))
	openCell(frozen.grantSlot, &granted)
	frozen.mu.Unlock()
	if err != nil || seen != stamp || granted != grant {
		t.Fatalf("read %x, wrote %x, %v", seen, granted, err)
	}
}

func TestRDMAWrongGIDIndexListsTheCandidates(t *testing.T) {
	options := testOptions()
	options.GIDIndex = 200
	_, err := Open(options)
	wantError(t, err, "no GID at index 200", "gid_index", openVerbs(t, 0).gid.String())
}

// The limit binds only a process without CAP_IPC_LOCK, so the test runs itself again as one.
func TestGuestLowMemlockGivesTheNumbers(t *testing.T) {
	conformance.GuestOnly(t)
	if os.Getuid() == 0 {
		require.NoError(t, os.Chmod("/dev/infiniband/uverbs0", 0o666))
		child := exec.Command("/proc/self/exe", "-test.v", "-test.run=^"+t.Name()+"$")
		child.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
		if output, err := child.CombinedOutput(); err != nil || !strings.Contains(string(output), "--- PASS") {
			t.Fatalf("%v\n%s", err, output)
		}
		return
	}
	require.NoError(t, unix.Setrlimit(unix.RLIMIT_MEMLOCK, &unix.Rlimit{Cur: 64 << 10, Max: 1 << 30}))
	options := testOptions()
	options.Peers, options.Shards = 2, 2
	need, _ := LockedMemory(options.Peers, options.Shards)
	_, err := Open(options)
	wantError(t, err, "limit is 64 KiB", fmt.Sprintf("needs %d KiB", need>>10), "ulimit -l")

	// What it asked for is enough, and past that the kernel's refusal is explained.
	require.NoError(t, unix.Setrlimit(unix.RLIMIT_MEMLOCK, &unix.Rlimit{Cur: need, Max: need}))
	opened, err := Open(options)
	require.NoError(t, err)
	for range options.Peers * options.Shards / 2 {
		meet(t, linker(opened, transport.Messages), linker(opened, transport.Messages))
		meet(t, linker(opened, transport.Bulk), linker(opened, transport.Bulk))
	}
	_, err = opened.newQueuePair(shapes[transport.Messages].config())
	for range 3 {
		if err == nil {
			_, err = opened.newQueuePair(shapes[transport.Bulk].config())
		}
	}
	wantError(t, err, "register memory", fmt.Sprintf("limit is %d KiB", need>>10), "ulimit -l")
}
