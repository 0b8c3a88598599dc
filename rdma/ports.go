package rdma

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/Mellanox/rdmamap"
)

const (
	infiniBand = "InfiniBand"
	ethernet   = "Ethernet"
	roceV2     = "RoCE v2"

	// A path names its GID in one byte.
	maxGIDs = 256
)

// Port describes one port of an RDMA device, as the kernel does.
type Port struct {
	Device string
	Number int
	// LinkLayer is "InfiniBand", "Ethernet" (RoCE), or something that heal cannot use.
	LinkLayer string
	// State is "ACTIVE" once the port can carry traffic.
	State string
	Rate  string
	GIDs  []GID
}

func (p Port) String() string { return fmt.Sprintf("%s port %d", p.Device, p.Number) }

func (p Port) active() bool { return p.State == "ACTIVE" }

func (p Port) supported() bool { return p.LinkLayer == infiniBand || p.LinkLayer == ethernet }

func (p Port) read(path ...string) string {
	return readDevice(p.Device, filepath.Join(rdmamap.RdmaPortsdir, strconv.Itoa(p.Number), filepath.Join(path...)))
}

// readDevice returns nothing for a file that is absent or, like an unused GID's type, unreadable.
func readDevice(device, path string) string {
	data, _ := os.ReadFile(filepath.Join(rdmamap.RdmaClassDir, device, path))
	return strings.TrimSpace(string(data))
}

// GID is one of a port's addresses.
type GID struct {
	Index   int
	Address netip.Addr
	// Type is "RoCE v2" or "IB/RoCE v1".
	Type string
}

func (g GID) String() string { return fmt.Sprintf("%d (%s, %s)", g.Index, g.Address, g.Type) }

func (p Port) gid(index int) (GID, bool) {
	name := strconv.Itoa(index)
	address, err := netip.ParseAddr(p.read("gids", name))
	// An unused entry is zero, or on InfiniBand a bare subnet prefix.
	if bytes := address.As16(); err != nil || [8]byte(bytes[8:]) == [8]byte{} {
		return GID{}, false
	}
	return GID{Index: index, Address: address.Unmap(), Type: p.read(rdmamap.RdmaGidAttrDir, "types", name)}, true
}

func readPort(device string, number int) Port {
	p := Port{Device: device, Number: number}
	p.LinkLayer, p.Rate = p.read("link_layer"), p.read("rate")
	if strings.HasSuffix(readDevice(device, "node_type"), "RNIC") {
		p.LinkLayer = "iWARP"
	}
	_, p.State, _ = strings.Cut(p.read("state"), ": ")
	for index := range maxGIDs {
		if gid, ok := p.gid(index); ok {
			p.GIDs = append(p.GIDs, gid)
		}
	}
	return p
}

// Ports lists the ports of this host's RDMA devices. It needs no library.
func Ports() []Port {
	var ports []Port
	for _, device := range slices.Sorted(slices.Values(rdmamap.GetRdmaDeviceList())) {
		for _, name := range slices.Sorted(slices.Values(rdmamap.GetPorts(device))) {
			if number, err := strconv.Atoi(name); err == nil {
				ports = append(ports, readPort(device, number))
			}
		}
	}
	return ports
}

// Counters returns a port's counters, the driver's own (hw_counters) among them.
// They count the traffic of every process on the host.
func Counters(device string, port int) (map[string]uint64, error) {
	// A device may have either kind alone.
	standard, standardErr := rdmamap.GetRdmaSysfsStats(device, port)
	hardware, hardwareErr := rdmamap.GetRdmaSysfsHwStats(device, port)
	if standardErr != nil && hardwareErr != nil {
		return nil, fmt.Errorf("rdma: no counters for %s port %d: %w", device, port, errors.Join(standardErr, hardwareErr))
	}
	counters := make(map[string]uint64)
	for _, entry := range slices.Concat(standard, hardware) {
		counters[entry.Name] = entry.Value
	}
	delete(counters, "lifespan") // a setting, kept among the counters
	return counters, nil
}

// notReady counts the port's receiver-not-ready events, under the name that rxe, mlx4 or mlx5 gives them.
func (p Port) notReady() uint64 {
	for _, name := range []string{"rcvd_rnr_err", "sq_num_rnr", "out_of_buffer"} {
		if count, err := strconv.ParseUint(p.read(rdmamap.RdmaHwCountersDir, name), 10, 64); err == nil {
			return count
		}
	}
	return 0
}
