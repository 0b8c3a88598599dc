//go:build rdma

package cgo

import (
	"bytes"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// loopback opens the first active port, and returns the path from it to itself.
func loopback(t *testing.T) (Device, int, Path) {
	ports, _ := filepath.Glob("/sys/class/infiniband/*/ports/*")
	for _, dir := range ports {
		number, _ := strconv.Atoi(filepath.Base(dir))
		device, err := Open(strings.Split(dir, "/")[4])
		require.NoError(t, err)
		t.Cleanup(func() { require.NoError(t, device.Close()) })
		port, err := device.Port(number)
		require.NoError(t, err)
		path := Path{MTUBytes: port.MTUBytes, LID: port.LID, Global: port.LID == 0}
		for index := 0; path.Global && index < 16; index++ {
			text, _ := os.ReadFile(filepath.Join(dir, "gids", strconv.Itoa(index)))
			if gid, _ := netip.ParseAddr(strings.TrimSpace(string(text))); gid.Is4In6() {
				path.GID, path.GIDIndex = gid.As16(), index
			}
		}
		if port.Active {
			return device, number, path
		}
	}
	t.Fatal("no active RDMA port; run this through hack/test-rdma")
	return nil, 0, Path{}
}

func connected(t *testing.T) (a, b QueuePair) {
	device, port, path := loopback(t)
	var pairs [2]QueuePair
	for i := range pairs {
		pair, err := device.NewQueuePair(Config{Port: port, SendDepth: 64, ReceiveDepth: 64, LocalBytes: 64 << 10, WritableBytes: 64, ReadableBytes: 64})
		require.NoError(t, err)
		t.Cleanup(func() { require.NoError(t, errors.Join(pair.Close(), pair.Close())) })
		pairs[i] = pair
	}
	for i, pair := range pairs {
		path.RemoteNumber = pairs[1-i].Number()
		require.NoError(t, pair.Connect(path))
	}
	return pairs[0], pairs[1]
}

func collect(pair QueuePair, count int) (all []Completion, err error) {
	for spin := time.Millisecond; len(all) < count && err == nil; spin = 0 {
		var done []Completion
		done, err = pair.Wait(spin)
		all = append(all, done...)
	}
	return all, err
}

func TestRDMAFullChainsInlineAndNot(t *testing.T) {
	a, b := connected(t)
	from, _, _ := a.Regions()
	to, _, _ := b.Regions()
	for i := range from.Bytes {
		from.Bytes[i] = byte(i * i >> 3)
	}
	var sends, receives []Work
	for i := range uint32(64) {
		receives = append(receives, Work{ID: uint64(i), Op: Receive, Offset: i << 10, Length: 1 << 10})
		sends = append(sends, Work{ID: uint64(i), Op: Send, Offset: i << 10, Length: i * 16, Immediate: 1000 + i, Signalled: i == 63})
	}
	require.NoError(t, b.Post(receives))
	require.NoError(t, a.Post(append(receives, sends...)))
	arrived, err := collect(b, 64)
	require.NoError(t, err)
	for i, got := range arrived {
		w := sends[i]
		if got != (Completion{ID: w.ID, Received: true, Length: w.Length, Immediate: w.Immediate}) ||
			!bytes.Equal(to.Bytes[w.Offset:][:w.Length], from.Bytes[w.Offset:][:w.Length]) {
			t.Errorf("%+v arrived as %+v, or with other bytes", w, got)
		}
	}
	if done, err := collect(a, 1); err != nil || len(done) != 1 || done[0] != (Completion{ID: 63}) {
		t.Errorf("the sender saw %+v, %v", done, err)
	}
}

func TestRDMARemoteAccessReachesOnlyTheWindows(t *testing.T) {
	const local, writable, readable = 0, 1, 2
	for name, c := range map[string]struct {
		op            Op
		region        int
		offset        uint64
		otherPair, ok bool
	}{
		"write":                   {op: Write, region: writable, ok: true},
		"read":                    {op: Read, region: readable, ok: true},
		"write past the end":      {op: Write, region: writable, offset: 1},
		"read past the end":       {op: Read, region: readable, offset: 1},
		"write the readable":      {op: Write, region: readable},
		"read the writable":       {op: Read, region: writable},
		"read the local":          {op: Read, region: local},
		"key of a different pair": {op: Write, region: writable, otherPair: true},
	} {
		t.Run(name, func(t *testing.T) {
			a, b := connected(t)
			if c.otherPair {
				b = a
			}
			var regions [3]Region
			regions[local], regions[writable], regions[readable] = b.Regions()
			near, _, _ := a.Regions()
			far := regions[c.region]
			copy(near.Bytes, "near")
			copy(far.Bytes, "far!")
			require.NoError(t, a.Post([]Work{{Op: c.op, Length: 64, Signalled: true, RemoteKey: far.Key, RemoteAddress: far.Address + c.offset}}))
			_, err := collect(a, 1)
			if copied := bytes.Equal(near.Bytes[:64], far.Bytes[:64]); (err == nil) != c.ok || copied != c.ok {
				t.Errorf("error %v, copied %v", err, copied)
			}
		})
	}
}

func TestRDMAAbortEndsBothEnds(t *testing.T) {
	a, b := connected(t)
	_, window, _ := b.Regions()
	require.NoError(t, b.Post([]Work{{Op: Receive}}))
	require.NoError(t, b.Abort())
	_, err := collect(b, 1)
	assert.Error(t, err, "a receive completed on an aborted queue pair")
	require.NoError(t, a.Post([]Work{{Op: Write, Length: 8, Signalled: true, RemoteKey: window.Key, RemoteAddress: window.Address}}))
	_, err = collect(a, 1)
	assert.Error(t, err, "a WRITE reached an aborted queue pair")
}

func TestRDMAInterruptEndsASleep(t *testing.T) {
	a, _ := connected(t)
	_, err := a.Poll()
	require.NoError(t, err)
	for _, delay := range []time.Duration{0, 50 * time.Millisecond} {
		start, sent := time.Now(), make(chan struct{})
		time.AfterFunc(delay, func() { a.Interrupt(); close(sent) })
		if done, err := a.Wait(0); len(done) > 0 || err != nil || time.Since(start) < delay {
			t.Errorf("Wait gave %v, %v after %v", done, err, time.Since(start))
		}
		<-sent
	}
}

func TestRDMABadRequestsAreRefused(t *testing.T) {
	a, _ := connected(t)
	for name, work := range map[string][]Work{
		"past the region":   {{Op: Send, Offset: 64 << 10, Length: 1}},
		"an offset's wrap":  {{Op: Send, Offset: 1<<32 - 1, Length: 2}},
		"an unknown kind":   {{Op: Read + 1}},
		"too many receives": make([]Work, 65),
		"too many in all":   make([]Work, 129),
	} {
		assert.ErrorIs(t, a.Post(work), syscall.EINVAL, name)
	}
	device, port, _ := loopback(t)
	for _, config := range []Config{{Port: port, SendDepth: 161, ReceiveDepth: 1}, {Port: 200, SendDepth: 1, ReceiveDepth: 1, LocalBytes: 1}} {
		_, err := device.NewQueuePair(config)
		assert.Error(t, err, "made a queue pair of %+v", config)
	}
	_, err := Open("absent0")
	assert.ErrorIs(t, err, syscall.ENODEV, "an absent device")
}
