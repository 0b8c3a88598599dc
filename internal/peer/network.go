package peer

import (
	"context"
	"errors"
	"fmt"
	"net"
	"syscall"
	"time"

	"github.com/rs/zerolog"

	"github.com/healkv/heal/internal/config"
	"github.com/healkv/heal/internal/transport"
	"github.com/healkv/heal/rdma"
)

// Network is a process's side of the peer port.
type Network struct {
	Endpoint
	// RDMA is nil on TCP.
	RDMA *rdma.Transport
	// Faults is for failures of connections, which repeat with every new try.
	Faults zerolog.Logger
}

// OpenNetwork chooses the transport for the process at address, and announces the choice.
func OpenNetwork(cfg *config.Config, address string, peers int, log zerolog.Logger) (*Network, error) {
	secret, err := cfg.Secret()
	if err != nil {
		return nil, err
	}
	n := &Network{Endpoint: Endpoint{Secret: secret, Heartbeat: cfg.Heartbeat, Required: cfg.Transport == config.TransportRDMA}}
	n.Faults = log.Sample(&zerolog.BurstSampler{Burst: 5, Period: 10 * time.Second})
	if cfg.Transport != config.TransportTCP {
		n.RDMA, err = OpenRDMA(cfg, address, peers)
	}
	switch {
	case err != nil && n.Required:
		return nil, fmt.Errorf(`transport = "rdma": %w`, err)
	case n.RDMA != nil:
		n.Transport = n.RDMA
		log.Info().Str("transport", "rdma").Stringer("port", n.RDMA).Msg("using RDMA")
	default:
		n.Transport = transport.NewTCP()
		log.Info().Str("transport", "tcp").AnErr("why_not_rdma", err).Msg("using TCP")
	}
	return n, nil
}

// OpenRDMA opens the configured port for the process at address.
func OpenRDMA(cfg *config.Config, address string, peers int) (*rdma.Transport, error) {
	return rdma.Open(rdma.Options{
		Device: cfg.RDMA.Device, Port: cfg.RDMA.Port, GIDIndex: cfg.RDMA.GIDIndex,
		PeerAddress: address, Peers: peers, Shards: max(cfg.Shards, 1),
	})
}

// Close releases the transport.
func (n *Network) Close() error { return n.Transport.Close() }

// Listen opens a port, and names the configuration key if it cannot.
func Listen(key, address string) (net.Listener, error) {
	listener, err := new(net.ListenConfig).Listen(context.Background(), "tcp", address)
	if err == nil {
		return listener, nil
	}
	remedy := "stop what holds the port, or change the address"
	switch {
	case errors.As(err, new(*net.DNSError)):
		remedy = "correct the name, add it to DNS or /etc/hosts, or write an IP address"
	case errors.Is(err, syscall.EADDRNOTAVAIL):
		remedy = "this host does not have that address, so check --id, or change the address"
	case errors.Is(err, syscall.EACCES):
		remedy = "choose a port from 1024 up"
	}
	return nil, fmt.Errorf("cannot listen on `%s`: %w; %s", key, err, remedy)
}

// NewHello is how a process of this cluster introduces itself.
func NewHello(cfg *config.Config, role Role, id int, boot uint64) Hello {
	return Hello{Cluster: cfg.Name, Settings: cfg.Settings(), Role: role, ID: uint8(id), Boot: boot}
}
