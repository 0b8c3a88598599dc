package node

import (
	"context"
	"errors"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/healkv/heal/internal/config"
	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/node/companion"
	"github.com/healkv/heal/internal/peer"
	"github.com/healkv/heal/internal/replica"
	"github.com/healkv/heal/internal/resp"
	"github.com/healkv/heal/internal/telemetry"
	"github.com/healkv/heal/protocol"
	"github.com/healkv/heal/rdma"
)

// Node is a running replica. It implements kv.Backend.
type Node struct {
	config  *config.Config
	self    config.Node
	log     zerolog.Logger
	network *peer.Network
	storage *storage
	clients *resp.Server

	credentials *credentials
	names       *peer.Names
	// companion is nil in a node that is part of another program.
	companion *companion.Keeper

	model protocol.Model
	// instance is nil until the number of shards is known, and undecided then says why. driver is set before it.
	instance  atomic.Pointer[instance]
	undecided atomic.Pointer[string]
	driver    *replica.Driver
	counters  counters
	pollers   chan struct{}

	// stop asks the node to leave; done is closed once it has let go of everything.
	stop context.CancelFunc
	done chan struct{}
	err  error
}

// Start locks the node's directory, opens its ports and joins the cluster in the background.
func Start(cfg *config.Config, id int, log zerolog.Logger) (*Node, error) {
	return start(cfg, id, log, false)
}

// StartWithCompanion is Start for the one node of a program that has companion.Command.
func StartWithCompanion(cfg *config.Config, id int, log zerolog.Logger) (*Node, error) {
	return start(cfg, id, log, true)
}

func start(cfg *config.Config, id int, log zerolog.Logger, accompanied bool) (*Node, error) {
	self, err := cfg.Node(id)
	if err != nil {
		return nil, err
	}
	if err := cfg.CheckPaths(self.Dir, self.PmemDir); err != nil {
		return nil, err
	}
	model, err := protocol.ParseModel(string(cfg.Persistency))
	if err != nil {
		return nil, err
	}
	n := &Node{config: cfg, self: self, model: model, log: log, pollers: newPollers(), names: peer.NewNames(cfg, self.Peer), done: make(chan struct{})}
	n.credentials, err = loadCredentials(cfg, self, log)
	if err != nil {
		return nil, err
	}
	options, err := resp.OptionsFrom(cfg)
	if err != nil {
		return nil, err
	}
	n.credentials.serveWith(options.TLS)
	n.clients = resp.NewServer(n, options, log)
	n.storage, err = lockStorage(cfg, self, log)
	if err != nil {
		return nil, err
	}
	known := *cfg
	known.Shards = n.storage.dir.Shards()
	n.network, err = peer.OpenNetwork(&known, self.Peer, len(cfg.Nodes)-1, log)
	if err != nil {
		n.storage.close()
		return nil, err
	}
	ports, err := listen(self)
	if err != nil {
		n.storage.close()
		return nil, errors.Join(err, n.network.Close())
	}
	if accompanied {
		n.companion = companion.Start(cfg, id, n.network.Secret, log)
	}
	ctx, stop := context.WithCancel(context.Background())
	n.stop = stop
	if known.Shards != config.AutoShards {
		n.openShards(known.Shards)
	}
	go n.run(ctx, ports)
	return n, nil
}

type ports struct {
	peer, client, http net.Listener
}

func listen(self config.Node) (p ports, err error) {
	p.peer, err = peer.Listen("peer", self.PeerListen)
	if err != nil {
		return p, err
	}
	p.client, err = peer.Listen("client", self.Client)
	if err != nil {
		return p, errors.Join(err, p.peer.Close())
	}
	if self.HTTP != "" {
		p.http, err = peer.Listen("http", self.HTTP)
		if err != nil {
			return p, errors.Join(err, p.peer.Close(), p.client.Close())
		}
	}
	return p, nil
}

func (n *Node) run(ctx context.Context, p ports) {
	// The ports stay open while the node leaves, since it follows writes until it is removed.
	open, closePorts := context.WithCancel(context.Background())
	var servers sync.WaitGroup
	serve := func(port string, run func() error) {
		servers.Go(func() {
			if err := run(); err != nil {
				n.log.Error().Err(err).Str("port", port).Msg("stopped listening")
			}
		})
	}
	serve("peer", func() error {
		return n.network.Serve(open, p.peer, n.hello, n.accept,
			func(err error) { n.network.Faults.Warn().Err(err).Msg("refused a connection") })
	})
	serve("client", func() error { return n.clients.Serve(p.client) })
	if p.http != nil {
		serve("http", func() error {
			return telemetry.Serve(open, p.http, telemetry.NodeHandler(n.Info, n.portCounters, n.config.Pprof))
		})
	}
	go n.names.Watch(open)
	servers.Go(func() { telemetry.WatchWarnings(open, n.log, n.surroundingsWarnings) })
	n.log.Info().Str("client", n.self.Client).Str("peer", n.self.Peer).Msg("listening")

	n.err = n.takePart(ctx)
	// A node that has left in order needs no report of its end.
	n.companion.Close(n.err != nil)

	n.drainClients()
	closePorts()
	servers.Wait()
	if n.driver != nil {
		n.driver.Close()
	}
	n.storage.close()
	n.err = errors.Join(n.err, n.network.Close())
	close(n.done)
}

func (n *Node) hello() peer.Hello {
	if in := n.instance.Load(); in != nil {
		return in.hello
	}
	return peer.NewHello(n.config, peer.RoleNode, n.self.ID, 0)
}

func (n *Node) accept(conn *peer.Conn) {
	if in := n.instance.Load(); in != nil {
		in.mesh.accept(conn)
	} else {
		_ = conn.Close()
	}
}

func (n *Node) drainLimit() time.Duration { return n.config.RequestTimeout + time.Second }

func (n *Node) drainClients() {
	ctx, cancel := context.WithTimeout(context.Background(), n.drainLimit())
	defer cancel()
	if err := n.clients.Shutdown(ctx); err != nil {
		n.log.Warn().Err(err).Msg("cut off clients that were not reading their replies")
	}
}

// Close answers the commands in flight, hands in the lease, leaves the cluster and
// stops. It returns why the node had stopped, if it had done so by itself.
func (n *Node) Close() error {
	n.stop()
	<-n.done
	return n.err
}

// Done is closed when the node has stopped, after Close or because it was refused.
func (n *Node) Done() <-chan struct{} { return n.done }

func (n *Node) id() uint8 { return uint8(n.self.ID) }

// Reload reads the certificate and the clients' password again, for the connections to come.
func (n *Node) Reload() { n.credentials.reload(n.clients.SetPassword) }

func (n *Node) surroundingsWarnings() []string {
	return slices.Concat(n.credentials.warnings(), n.names.Warnings(), n.companion.Warnings())
}

func (n *Node) describePorts(info *kv.Info) {
	info.Warnings = slices.Concat(info.Warnings, n.surroundingsWarnings(), telemetry.Stderr().Warnings())
	info.CertificateExpiry = n.credentials.expiry()
	if device := n.network.RDMA; device != nil {
		info.RDMADevice, info.RDMAPort = device.Device(), device.Port()
	}
}

func (n *Node) portCounters() map[string]uint64 {
	if n.network.RDMA == nil {
		return nil
	}
	counters, err := rdma.Counters(n.network.RDMA.Device(), n.network.RDMA.Port())
	if err != nil {
		n.log.Debug().Err(err).Msg("cannot read the port's counters")
	}
	return counters
}
