// Package cm runs the configuration manager: membership.Manager against real
// clocks, heartbeats and storage. A keeper (state.go) elects one CM and stores its state, in a file
// or in etcd. The elected CM runs a term (term.go), and answers operators' commands (operator.go).
package cm

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/healkv/heal/internal/clock"
	"github.com/healkv/heal/internal/config"
	"github.com/healkv/heal/internal/peer"
	"github.com/healkv/heal/internal/store"
	"github.com/healkv/heal/internal/telemetry"
)

const campaignPause = 200 * time.Millisecond

type server struct {
	config *config.Config
	id     int
	// shards is what the configuration or the directory says, or config.AutoShards.
	shards int
	log    zerolog.Logger
	faults zerolog.Logger
	keeper keeper
	// term is nil while this CM is a standby.
	term atomic.Pointer[term]
	// setback is what ended the last term or campaign, until another campaign has begun.
	setback atomic.Pointer[error]
}

// Run serves as the configured CM with that id until ctx ends.
func Run(ctx context.Context, cfg *config.Config, id int, log zerolog.Logger) error {
	self, err := cfg.CM(id)
	if err != nil {
		return err
	}
	keeper, err := openKeeper(cfg, self, log)
	if err != nil {
		return err
	}
	defer keeper.close()
	network, err := peer.OpenNetwork(cfg, self.Peer, 0, log)
	if err != nil {
		return err
	}
	defer network.Close()

	var listeners sync.WaitGroup
	defer listeners.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	s := &server{config: cfg, id: id, shards: cfg.Shards, log: log, faults: network.Faults, keeper: keeper}
	if !cfg.Etcd.Enabled() {
		s.shards = cmp.Or(s.shards, store.Stamped(self.Dir).Shards)
	}
	listeners.Go(func() { telemetry.WatchWarnings(ctx, log, s.keeperWarnings) })
	if self.HTTP != "" {
		listener, err := peer.Listen("http", self.HTTP)
		if err != nil {
			return err
		}
		listeners.Go(func() {
			s.logFailure(telemetry.Serve(ctx, listener, telemetry.CMHandler(s.gauges, s.ready, cfg.Pprof)))
		})
	}
	listener, err := peer.Listen("peer", self.PeerListen)
	if err != nil {
		return err
	}
	hello := peer.NewHello(cfg, peer.RoleCM, id, rand.Uint64())
	listeners.Go(func() {
		handle := func(conn *peer.Conn) { s.handle(ctx, conn) }
		s.logFailure(network.Serve(ctx, listener, func() peer.Hello { return hello.WithShards(s.currentShards()) }, handle, func(err error) {
			network.Faults.Warn().Err(err).Msg("refused a connection")
		}))
	})
	log.Info().Str("peer", self.Peer).Bool("etcd", cfg.Etcd.Enabled()).Msg("listening")
	return s.serveTerms(ctx)
}

func openKeeper(cfg *config.Config, self config.CM, log zerolog.Logger) (keeper, error) {
	if cfg.Etcd.Enabled() {
		return newEtcdKeeper(cfg, self.ID, log)
	}
	return newFileKeeper(self.Dir, store.Identity{Cluster: cfg.Name, Role: "cm", ID: self.ID, Shards: cfg.Shards}, log)
}

func (s *server) currentShards() int {
	if t := s.term.Load(); t != nil {
		return t.shards.get()
	}
	return s.shards
}

func (s *server) logFailure(err error) {
	if err != nil {
		s.log.Error().Err(err).Msg("stopped listening")
	}
}

func (s *server) serveTerms(ctx context.Context) error {
	for {
		held, mandate, err := s.keeper.campaign(ctx, func() { s.setback.Store(nil) })
		if errors.Is(err, errUnreadableState) {
			return err
		}
		if err == nil {
			var t *term
			t, err = newTerm(held, s.config, mandate, s.shards, s.log)
			if err != nil {
				mandate.resign()
				return err
			}
			s.term.Store(t)
			err = t.run()
			err = cmp.Or(context.Cause(held), err)
			s.term.Store(nil)
			mandate.resign()
		}
		if ctx.Err() == nil {
			s.noteSetback(err)
		}
		if clock.Sleep(ctx, campaignPause) != nil {
			return nil
		}
	}
}

// noteSetback does not log one that repeats, as it does several times a second while etcd is down.
func (s *server) noteSetback(err error) {
	if last := s.setback.Swap(&err); last == nil || fmt.Sprint(*last) != fmt.Sprint(err) {
		s.log.Warn().Err(err).Msg("not in charge; reads and writes go on, but the membership cannot change")
	}
}

func (s *server) handle(ctx context.Context, conn *peer.Conn) {
	switch t := s.term.Load(); {
	case conn.Remote.OfferedShards > 0 && t != nil:
		t.serveOffer(conn)
	case conn.Remote.Purpose == peer.Admin && conn.Remote.OfferedShards == 0:
		s.serveOperator(conn, t)
	case conn.Remote.Purpose == peer.Companion && conn.Remote.Role == peer.RoleNode:
		s.logFault(conn, s.serveCompanion(ctx, conn))
	case t == nil || conn.Remote.Role != peer.RoleNode || conn.Remote.Purpose == peer.Admin:
		_ = conn.Close()
	case conn.Remote.Purpose == peer.Control:
		s.logFault(conn, t.serveReports(conn))
	case conn.Remote.Purpose == peer.Heartbeat:
		s.logFault(conn, t.serveHeartbeat(conn))
	default:
		conn.Refuse("this address is a CM's, not a node's: check `peer` in the configuration")
	}
}

func (s *server) logFault(conn *peer.Conn, err error) {
	if err != nil {
		s.faults.Warn().Err(err).Uint8("node", conn.Remote.ID).Stringer("purpose", conn.Remote.Purpose).Msg("a new connection does not work")
	}
}

func (s *server) ready() error {
	if s.term.Load() == nil {
		return s.whyIdle()
	}
	return s.keeper.trouble()
}

// warnings are this CM's troubles that need an operator.
func (s *server) warnings() []string {
	return slices.Concat(s.keeperWarnings(), telemetry.Stderr().Warnings())
}

func (s *server) keeperWarnings() []string {
	if err := s.keeper.trouble(); err != nil {
		return append([]string{err.Error()}, s.keeper.warnings()...)
	}
	return s.keeper.warnings()
}

func (s *server) whyIdle() error {
	reasons := []string{"a standby"}
	if setback := s.setback.Load(); setback != nil {
		reasons[0] = fmt.Sprintf("a standby, because of: %v", *setback)
	}
	return errors.New(strings.Join(append(reasons, s.warnings()...), "; "))
}

func (s *server) gauges() []telemetry.Gauge {
	t := s.term.Load()
	own := []telemetry.Gauge{
		telemetry.Flag("elected", "Whether this CM is in charge.", t != nil),
		telemetry.Flag("storage_failing", "1 while this CM cannot store its state.", s.keeper.trouble() != nil),
		{Name: "warnings", Help: "Troubles that need an operator; the log names them.", Value: float64(len(s.warnings()))},
	}
	if t == nil {
		return own
	}
	status, roles := t.status(), map[string]float64{}
	for _, node := range status.Nodes {
		roles[node.Role]++
	}
	return slices.Concat(own, t.removalGauges(), []telemetry.Gauge{
		{Name: "epoch", Help: "The current epoch.", Value: float64(status.Epoch)},
		{Name: "members", Help: "Nodes that serve.", Value: roles["member"]},
		{Name: "shadows", Help: "Nodes that are catching up.", Value: roles["shadow"]},
		{Name: "away", Help: "Nodes of the roster that take no part.", Value: roles["away"]},
	})
}
