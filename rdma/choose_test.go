package rdma

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"testing"

	"github.com/Mellanox/rdmamap"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/healkv/heal/cgo"
	"github.com/healkv/heal/internal/transport"
)

// fakeSysfs describes a dual-port InfiniBand adapter with one cable, a RoCE adapter and an iWARP one.
func fakeSysfs(t *testing.T) {
	root, before := t.TempDir(), rdmamap.RdmaClassDir
	rdmamap.RdmaClassDir = filepath.Join(root, "class")
	t.Cleanup(func() { rdmamap.RdmaClassDir = before })
	files := map[string]string{
		"mlx4_0/ports/1/link_layer": "InfiniBand", "mlx4_0/ports/1/state": "1: DOWN",
		"mlx4_0/ports/1/gids/0":     "fe80:0000:0000:0000:0002:c903:0000:0001",
		"mlx4_0/ports/2/link_layer": "InfiniBand", "mlx4_0/ports/2/state": "4: ACTIVE",
		"mlx4_0/ports/2/gids/0":                  "fe80:0000:0000:0000:0002:c903:0000:0002",
		"mlx4_0/ports/2/gids/1":                  "fe80:0000:0000:0000:0000:0000:0000:0000",
		"mlx4_0/ports/2/counters/port_xmit_data": "12",
		"mlx5_0/ports/1/link_layer":              "Ethernet", "mlx5_0/ports/1/state": "4: ACTIVE",
		"mlx5_0/ports/1/counters/port_xmit_data": "5", "mlx5_0/ports/1/hw_counters/out_of_buffer": "3", "mlx5_0/ports/1/hw_counters/lifespan": "10",
		"siw0/node_type": "4: RNIC", "siw0/ports/1/link_layer": "Ethernet", "siw0/ports/1/state": "4: ACTIVE",
	}
	for i, address := range []string{"fe80::1", "::", "::ffff:192.0.2.1", "::ffff:192.0.2.9", "2001:db8::1"} {
		for j, kind := range []string{"IB/RoCE v1", roceV2} {
			files[fmt.Sprintf("mlx5_0/ports/1/gids/%d", 2*i+j)] = address
			files[fmt.Sprintf("mlx5_0/ports/1/gid_attrs/types/%d", 2*i+j)] = kind
		}
	}
	for name, text := range files {
		path := filepath.Join(root, name)
		require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o700))
		require.NoError(t, os.WriteFile(path, []byte(text+"\n"), 0o600))
	}
	require.NoError(t, os.Mkdir(rdmamap.RdmaClassDir, 0o700))
	for _, device := range []string{"mlx4_0", "mlx5_0", "siw0"} {
		require.NoError(t, os.Symlink(filepath.Join(root, device), filepath.Join(rdmamap.RdmaClassDir, device)))
	}
}

func wantError(tb testing.TB, err error, words ...string) {
	tb.Helper()
	for _, word := range words {
		assert.ErrorContains(tb, err, word)
	}
}

func TestChoiceOfPortAndGID(t *testing.T) {
	fakeSysfs(t)
	for _, c := range []struct {
		options Options
		guid    []byte
		want    string
	}{
		{options: Options{GIDIndex: -1, PeerAddress: "192.0.2.9:7001"}, want: "mlx5_0 port 1, GID 7 "},
		{options: Options{GIDIndex: -1, PeerAddress: "[2001:db8::1]:7001"}, want: "mlx5_0 port 1, GID 9 "},
		{options: Options{GIDIndex: -1, Device: "mlx5_0", PeerAddress: "127.0.0.1"}, want: "mlx5_0 port 1, GID 5 "},
		{options: Options{GIDIndex: 0, Device: "mlx5_0"}, want: "mlx5_0 port 1, GID 0 "},
		{options: Options{GIDIndex: -1, Device: "mlx4_0", PeerAddress: "192.0.2.9"}, want: "mlx4_0 port 2, GID 0 "},
		{options: Options{GIDIndex: -1}, guid: []byte{0, 2, 0xc9, 3, 0, 0, 0, 2}, want: "mlx4_0 port 2, GID 0 "},

		{options: Options{GIDIndex: -1}, want: "several ports are active: mlx4_0 port 2 (InfiniBand, ACTIVE), mlx5_0 port 1 (Ethernet, ACTIVE);"},
		{options: Options{Device: "mlx4_0", Port: 1}, want: "not active: mlx4_0 port 1 (InfiniBand, DOWN)"},
		{options: Options{Device: "mlx9"}, want: "one of: mlx4_0 port 1"},
		{options: Options{Device: "siw0"}, want: "needs InfiniBand or RoCE"},
		{options: Options{Device: "mlx5_0", GIDIndex: 3}, want: "5 (192.0.2.1, RoCE v2)"},
		{options: Options{Device: "mlx4_0", GIDIndex: 1}, want: "no GID at index 1"},
	} {
		h := findHost(c.options.PeerAddress)
		h.guid = c.guid
		port, err := choosePort(Ports(), c.options, h)
		var gid GID
		if err == nil {
			gid, err = chooseGID(port, c.options.GIDIndex, h)
		}
		got := fmt.Sprintf("%s, GID %s", port, gid)
		if err != nil {
			got = err.Error()
		}
		assert.Contains(t, got, c.want, "%+v", c.options)
	}
	_, err := choosePort(nil, Options{}, host{})
	wantError(t, err, "heal rxe up")
}

func TestCountersOfEitherKind(t *testing.T) {
	fakeSysfs(t)
	if got, err := Counters("mlx4_0", 2); err != nil || !maps.Equal(got, map[string]uint64{"port_xmit_data": 12}) {
		t.Errorf("got %v, %v", got, err)
	}
	if got, err := Counters("mlx5_0", 1); err != nil || !maps.Equal(got, map[string]uint64{"port_xmit_data": 5, "out_of_buffer": 3}) {
		t.Errorf("got %v, %v", got, err)
	}
	_, err := Counters("mlx5_0", 2)
	wantError(t, err, "mlx5_0 port 2")
}

func TestOnlySoftDevicesAreRemoved(t *testing.T) {
	fakeSysfs(t)
	wantError(t, RemoveSoftDevice("siw0"), "not a soft-RoCE device")
	wantError(t, RemoveSoftDevice("absent"), "no RDMA device")
	wantError(t, AddSoftDevice("rxe0", "no-such-netdev"), "no network interface")
}

func TestPathFollowsTheFabric(t *testing.T) {
	local := offer{Fabric: fabricInfiniBand, MTUBytes: 4096, Sequence: 1}
	remote := offer{Fabric: fabricInfiniBand, MTUBytes: 2048, LID: 9, Number: 5, Sequence: 2}
	want := cgo.Path{RemoteNumber: 5, RemoteSequence: 2, LocalSequence: 1, MTUBytes: 2048, LID: 9, GIDIndex: 3}
	if got, err := local.pathTo(remote, 3); err != nil || got != want {
		t.Errorf("InfiniBand: %+v, %v", got, err)
	}
	remote.Fabric = fabricRoCEv1
	_, err := local.pathTo(remote, 3)
	wantError(t, err, "InfiniBand", "RoCE v1", "[rdma]")
	local.Fabric, want.Global = fabricRoCEv1, true
	if got, err := local.pathTo(remote, 3); err != nil || got != want {
		t.Errorf("RoCE: %+v, %v", got, err)
	}
	local.Role, remote.Role = roleBeacon, roleBeacon
	_, err = local.pathTo(remote, 3)
	wantError(t, err, "kind")
}

func TestTornCellIsRefused(t *testing.T) {
	var older, newer [sealedBytes]byte
	var got transport.Cell
	assert.False(t, openCell(older[:], &got), "a slot that was never written passed")
	sealCell(older[:], (*transport.Cell)(bytes.Repeat([]byte{1}, cellBytes)))
	sealCell(newer[:], (*transport.Cell)(bytes.Repeat([]byte{2}, cellBytes)))
	for split := 1; split < sealedBytes; split++ {
		if torn := append(newer[:split:split], older[split:]...); openCell(torn, &got) || got != (transport.Cell{}) {
			t.Errorf("a slot torn at byte %d passed", split)
		}
	}
}

func TestPeerThatIgnoresCreditsIsRefused(t *testing.T) {
	s := shapes[transport.Control]
	newLink := func() *link {
		return &link{shape: s, sender: sender{credits: s.slots}, local: make([]byte, s.config().LocalBytes)}
	}
	wantError(t, newLink().accept(cgo.Completion{Immediate: 1}), "flow control")
	wantError(t, newLink().accept(cgo.Completion{Length: s.segmentBytes + 1}), "flow control")
	l := newLink()
	for id := range uint64(s.slots) {
		require.NoError(t, l.accept(cgo.Completion{ID: id, Length: 1}))
	}
	wantError(t, l.accept(cgo.Completion{Length: 1}), "flow control")

	s = shapes[transport.Messages]
	l = &link{shape: s, ring: make([]byte, s.windowBytes)}
	for range s.windowBytes / s.segmentBytes {
		require.NoError(t, l.accept(cgo.Completion{Length: s.segmentBytes}))
	}
	wantError(t, l.accept(cgo.Completion{Length: 1}), "flow control")
	l = &link{shape: s, ring: make([]byte, s.windowBytes), receiver: receiver{tail: s.windowBytes - s.unitBytes}}
	wantError(t, l.accept(cgo.Completion{Length: s.unitBytes + 1}), "flow control")
}

func FuzzOffer(f *testing.F) {
	local := offer{Fabric: fabricRoCEv2IPv4, MTUBytes: 1024, Number: 17}
	seed, err := binary.Append(nil, binary.LittleEndian, local)
	require.NoError(f, err)
	f.Add(seed)
	f.Fuzz(func(t *testing.T, input []byte) {
		remote, err := readOffer(bytes.NewReader(input))
		if err != nil {
			return
		}
		path, err := local.pathTo(remote, 0)
		if err == nil && (path.MTUBytes < 256 || path.MTUBytes > 1024 || max(path.RemoteNumber, path.RemoteSequence) >= numberLimit || !path.Global) {
			t.Fatalf("accepted %+v", path)
		}
	})
}

func TestInfiniBandUsesAGlobalRouteOnlyIfAnEndNeedsOne(t *testing.T) {
	plain := offer{Fabric: fabricInfiniBand, MTUBytes: 4096}
	virtual := plain
	virtual.NeedsGlobal = true
	for _, ends := range [][2]offer{{plain, plain}, {plain, virtual}, {virtual, plain}} {
		path, err := ends[0].pathTo(ends[1], 0)
		require.NoError(t, err)
		assert.Equal(t, ends[0] != ends[1], path.Global, "from %+v to %+v", ends[0], ends[1])
	}
}
