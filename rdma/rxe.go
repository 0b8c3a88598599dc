package rdma

import (
	"errors"
	"fmt"
	"net"
	"slices"

	"github.com/Mellanox/rdmamap"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// softParent returns the interface under a soft-RoCE device, and nothing for any other device.
func softParent(device string) string { return readDevice(device, "parent") }

// AddSoftDevice creates a soft-RoCE device over a network interface, unless that very device exists.
func AddSoftDevice(name, netdev string) error {
	if _, err := net.InterfaceByName(netdev); err != nil {
		return fmt.Errorf("no network interface %q; 'ip link' lists them", netdev)
	}
	for _, device := range rdmamap.GetRdmaDeviceList() {
		switch over := softParent(device) == netdev; {
		case over && device == name:
			return nil
		case over:
			return fmt.Errorf("%s already has the soft-RoCE device %s; use it, or remove it with 'heal rxe down --name %[2]s'", netdev, device)
		case device == name:
			return fmt.Errorf("another RDMA device is called %s; choose a different --name", name)
		}
	}
	if err := netlink.RdmaLinkAdd(name, "rxe", netdev); err != nil {
		remedy := "load the kernel's module with 'modprobe rdma_rxe' (Ubuntu has it in linux-modules-extra)"
		if errors.Is(err, unix.EPERM) {
			remedy = "run this as root"
		}
		return fmt.Errorf("create %s over %s: %w; %s", name, netdev, err, remedy)
	}
	return nil
}

// RemoveSoftDevice removes a soft-RoCE device, and refuses any other kind.
func RemoveSoftDevice(name string) error {
	if !slices.Contains(rdmamap.GetRdmaDeviceList(), name) {
		return fmt.Errorf("no RDMA device %q; 'heal doctor' lists them", name)
	}
	if softParent(name) == "" {
		return fmt.Errorf("%s is not a soft-RoCE device, and is left alone", name)
	}
	err := netlink.RdmaLinkDel(name)
	if errors.Is(err, unix.EPERM) {
		return fmt.Errorf("remove %s: %w; run this as root", name, err)
	}
	if err != nil {
		return fmt.Errorf("remove %s: %w", name, err)
	}
	return nil
}
