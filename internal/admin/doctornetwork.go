package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/healkv/heal/cgo"
	"github.com/healkv/heal/internal/config"
	"github.com/healkv/heal/internal/peer"
	"github.com/healkv/heal/internal/transport"
	"github.com/healkv/heal/rdma"
)

const peerTimeout = 10 * time.Second

type process struct {
	role    peer.Role
	id      int
	address string
}

func (p process) String() string { return fmt.Sprintf("%s %d", p.role, p.id) }

func (r *Report) checkNetwork(ctx context.Context, cfg *config.Config, self process, listen string, peers int) {
	var endpoint peer.Endpoint
	if opened := r.checkRDMA(cfg, self.address, peers); opened != nil {
		defer opened.Close()
		endpoint.Transport, endpoint.Required = opened, cfg.Transport == config.TransportRDMA
	}
	r.checkListen(ctx, listen)
	err := cfg.CheckFiles()
	if err == nil {
		endpoint.Secret, err = cfg.Secret()
	}
	if err != nil {
		r.add(Failure, "files", "%s", strings.ReplaceAll(err.Error(), "\n", "; "))
		return
	}

	var others []process
	for _, cm := range cfg.CMs {
		if self.role != peer.RoleCM {
			others = append(others, process{peer.RoleCM, cm.ID, cm.Peer})
		}
	}
	for _, node := range cfg.Nodes {
		if other := (process{peer.RoleNode, node.ID, node.Peer}); other != self {
			others = append(others, other)
		}
	}
	findings := make([]Finding, len(others))
	var group sync.WaitGroup
	for i, other := range others {
		group.Go(func() {
			level, text := reach(ctx, endpoint, peer.NewHello(cfg, peer.RoleAdmin, 0, 0), other)
			findings[i] = Finding{level, other.String(), text}
		})
	}
	group.Wait()
	*r = append(*r, findings...)
}

// checkListen tries another port of the address, so that it neither minds nor hinders a running process.
func (r *Report) checkListen(ctx context.Context, address string) {
	host, _, _ := net.SplitHostPort(address)
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", net.JoinHostPort(host, "0"))
	if err != nil {
		r.add(Failure, "address", "%s is not an address of this host: %v; check --id, or set `peer_listen` if the host is behind NAT", address, err)
		return
	}
	_ = listener.Close()
	r.add(OK, "address", "%s is on this host", address)
}

func reach(ctx context.Context, endpoint peer.Endpoint, hello peer.Hello, other process) (Level, string) {
	ctx, cancel := context.WithTimeout(ctx, peerTimeout)
	defer cancel()
	hello.ToRole, hello.ToID = other.role, uint8(other.id)
	over, roundTrip, err := endpoint.Check(ctx, other.address, hello)
	switch {
	case errors.Is(err, syscall.ECONNREFUSED):
		return Warning, fmt.Sprintf("nothing listens on %s; start it with 'heal %s --config FILE --id %d', or open the port in its firewall",
			other.address, other.role, other.id)
	case errors.As(err, new(*net.DNSError)):
		return Failure, fmt.Sprintf("the name in %s does not resolve: %v; mend DNS or /etc/hosts, or correct `peer`", other.address, err)
	case errors.As(err, new(*peer.RefusedError)):
		return Failure, err.Error()
	case err != nil && over != "" && over != transport.TCPName:
		return Failure, fmt.Sprintf("%s answers on TCP but not over RDMA: %v; check that both ports are on one fabric, "+
			"and for RoCE that UDP port 4791 is open", other.address, err)
	case err != nil:
		return Failure, fmt.Sprintf("cannot reach %s: %v; check the address, the route and the firewall", other.address, err)
	case endpoint.Transport != nil && over == transport.TCPName:
		return Warning, fmt.Sprintf("%s answers, but only over TCP; run 'heal doctor' on that host", other.address)
	}
	return OK, fmt.Sprintf("%s answers over %s in %v, with the same settings", other.address, over, roundTrip.Round(time.Microsecond))
}

const bestMTU = 4096

// checkRDMA returns the transport that a process with this configuration would get, or nil for TCP.
func (r *Report) checkRDMA(cfg *config.Config, address string, peers int) *rdma.Transport {
	if cfg.Transport == config.TransportTCP {
		r.add(OK, "transport", "TCP, as configured")
		return nil
	}
	if cgo.Load() == nil {
		r.add(OK, "verbs", "built in, and libibverbs loads")
	}
	ports := rdma.Ports()
	for _, port := range ports {
		r.checkPort(port)
	}
	if len(ports) > 0 {
		r.checkLockedMemory(peers, cmp.Or(cfg.Shards, peer.SuggestedShards(peers, true)))
	}
	opened, err := peer.OpenRDMA(cfg, address, peers)
	switch {
	case err != nil && cfg.Transport == config.TransportRDMA:
		r.add(Failure, "transport", "%v", err)
	case err != nil:
		r.add(Warning, "transport", "TCP, because of %v", err)
	default:
		r.add(OK, "transport", "RDMA on %s", opened)
		if mtu := opened.MTU(); mtu < bestMTU {
			r.add(Warning, "mtu", "%d bytes, and %d is faster; for RoCE give the interface and the switches an MTU of 4200 or more, "+
				"and for InfiniBand raise it in the subnet manager", mtu, bestMTU)
		}
	}
	return opened
}

func (r *Report) checkPort(port rdma.Port) {
	const subject = "port"
	switch {
	case port.LinkLayer != "InfiniBand" && port.LinkLayer != "Ethernet":
		r.add(Warning, subject, "%s is %s, which heal cannot use; it needs InfiniBand or RoCE", port, port.LinkLayer)
	case port.State == "INIT" || port.State == "ARMED":
		r.add(Warning, subject, "%s has a link but is %s; start a subnet manager, such as opensm, on one host", port, port.State)
	case port.State != "ACTIVE":
		r.add(Warning, subject, "%s is %s; to use it, check the cable and bring its interface up with 'ip link set'", port, port.State)
	case len(port.GIDs) == 0:
		r.add(Warning, subject, "%s has no GID; give its network interface an IP address", port)
	default:
		r.add(OK, subject, "%s is ACTIVE: %s, %s", port, port.LinkLayer, port.Rate)
	}
	for _, gid := range port.GIDs {
		r.add(OK, "gid", "%s has GID %s", port, gid)
	}
}

func (r *Report) checkLockedMemory(peers, shards int) {
	switch need, limit := rdma.LockedMemory(peers, shards); {
	case limit == math.MaxUint64:
		r.add(OK, "memlock", "unlimited; %d KiB needed (peers: %d, shards: %d)", need>>10, peers, shards)
	case limit < 2*need:
		// An old link keeps its memory for a moment while its replacement is made.
		r.add(Warning, "memlock", "the limit is %d KiB; %d KiB needed (peers: %d, shards: %d), and twice that leaves room to reconnect; "+
			"raise it with 'ulimit -l unlimited', or LimitMEMLOCK=infinity in the systemd unit", limit>>10, need>>10, peers, shards)
	default:
		r.add(OK, "memlock", "the limit is %d KiB; %d KiB needed (peers: %d, shards: %d)", limit>>10, need>>10, peers, shards)
	}
}
