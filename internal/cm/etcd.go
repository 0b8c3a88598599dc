package cm

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync/atomic"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/concurrency"
	"go.uber.org/zap"

	"github.com/healkv/heal/internal/clock"
	"github.com/healkv/heal/internal/config"
	"github.com/healkv/heal/internal/membership"
	"github.com/healkv/heal/internal/view"
)

const (
	// electionSeconds is the TTL after which etcd elects another CM.
	electionSeconds = 2
	// A CM acts for holdTime after it last saw itself elected, and its successor waits that
	// long. So safety rests on the two CMs' clocks, not on when etcd expires a lease.
	holdTime    = time.Second
	etcdTimeout = 3 * time.Second
)

var (
	errDeposed = errors.New("another CM was elected, or changed the state")
	errExpired = errors.New("this CM's lease in etcd could not be renewed")
)

type etcdKeeper struct {
	options clientv3.Config
	// client is made in the first campaign that reaches etcd, since logging in needs it to be up.
	client *clientv3.Client
	prefix string
	id     int
}

func newEtcdKeeper(cfg *config.Config, id int) (*etcdKeeper, error) {
	password, err := cfg.EtcdPassword()
	if err != nil {
		return nil, err
	}
	tls, err := cfg.EtcdTLS()
	if err != nil {
		return nil, err
	}
	return &etcdKeeper{prefix: cfg.Etcd.Prefix, id: id, options: clientv3.Config{
		Endpoints: cfg.Etcd.Endpoints, Username: cfg.Etcd.Username, Password: password, TLS: tls,
		DialTimeout: etcdTimeout, DialKeepAliveTime: 10 * time.Second, DialKeepAliveTimeout: etcdTimeout, Logger: zap.NewNop(),
	}}, nil
}

func (k *etcdKeeper) close() {
	if k.client != nil {
		_ = k.client.Close()
	}
}

func (k *etcdKeeper) campaign(ctx context.Context, entered func()) (mandate, error) {
	session, err := k.newSession(ctx)
	if err != nil {
		return nil, fmt.Errorf("etcd at %v: %w", k.options.Endpoints, err)
	}
	entered()
	ctx, cancel := context.WithCancelCause(ctx)
	go func() {
		<-session.Done()
		cancel(errExpired)
	}()
	m := &etcdMandate{
		client: k.client, key: k.prefix + "/membership", session: session, cancel: cancel,
		election: concurrency.NewElection(session, k.prefix+"/election"),
	}
	if err := m.begin(ctx, k.id); err != nil {
		m.resign()
		return nil, err
	}
	return m, nil
}

func (k *etcdKeeper) newSession(ctx context.Context) (*concurrency.Session, error) {
	if k.client == nil {
		client, err := clientv3.New(k.options)
		if err != nil {
			return nil, err
		}
		k.client = client
	}
	ctx, cancel := context.WithTimeout(ctx, etcdTimeout)
	defer cancel()
	lease, err := k.client.Grant(ctx, electionSeconds)
	if err != nil {
		// gRPC would otherwise back off for up to two minutes after a long outage.
		k.client.ActiveConnection().ResetConnectBackoff()
		return nil, err
	}
	return concurrency.NewSession(k.client, concurrency.WithLease(lease.ID), concurrency.WithTTL(electionSeconds))
}

type etcdMandate struct {
	client   *clientv3.Client
	session  *concurrency.Session
	election *concurrency.Election
	cancel   context.CancelCauseFunc
	// elected is true in etcd while this CM's candidacy stands.
	elected clientv3.Cmp

	key      string
	revision int64
	stored   *view.Membership
	until    atomic.Int64
}

func (m *etcdMandate) begin(ctx context.Context, id int) error {
	// A campaign that is cancelled withdraws through etcd, and waits for it however long it is down.
	won := make(chan error, 1)
	go func() { won <- m.election.Campaign(ctx, strconv.Itoa(id)) }()
	select {
	case err := <-won:
		if err != nil {
			return fmt.Errorf("the election in etcd: %w", cmp.Or(context.Cause(ctx), err))
		}
	case <-ctx.Done():
		return fmt.Errorf("the election in etcd: %w", context.Cause(ctx))
	}
	m.elected = clientv3.Compare(clientv3.CreateRevision(m.election.Key()), "=", m.election.Rev())
	if clock.Sleep(ctx, holdTime+holdTime/membership.DriftDivisor) != nil {
		return context.Cause(ctx)
	}
	reply, err := m.confirm(ctx, clientv3.OpGet(m.key))
	if err != nil {
		return err
	}
	for _, found := range reply.Responses[0].GetResponseRange().Kvs {
		m.revision = found.ModRevision
		if m.stored, err = decodeState(found.Value, "the etcd key "+m.key); err != nil {
			return err
		}
	}
	go func() {
		for clock.Sleep(ctx, holdTime/5) == nil {
			_, _ = m.confirm(ctx) // failures show in holds
		}
	}()
	return nil
}

// confirm checks the election with a linearizable read, and extends the hold from before it.
func (m *etcdMandate) confirm(ctx context.Context, reads ...clientv3.Op) (*clientv3.TxnResponse, error) {
	ctx, cancel := context.WithTimeout(ctx, holdTime)
	defer cancel()
	asked := clock.Now()
	// etcd serves a transaction without any read from one member alone.
	reply, err := m.client.Txn(ctx).If(m.elected).Then(append(reads, clientv3.OpGet(m.key, clientv3.WithCountOnly()))...).Commit()
	if err != nil {
		return nil, fmt.Errorf("confirming the election in etcd: %w", err)
	}
	if !reply.Succeeded {
		return nil, errDeposed
	}
	m.until.Store(int64(asked + holdTime))
	return reply, nil
}

func (m *etcdMandate) state() *view.Membership { return m.stored }

func (m *etcdMandate) holds() bool { return int64(clock.Now()) < m.until.Load() }

func (m *etcdMandate) save(ctx context.Context, next *view.Membership) error {
	data, err := encodeState(next)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, etcdTimeout)
	defer cancel()
	unchanged := clientv3.Compare(clientv3.ModRevision(m.key), "=", m.revision)
	reply, err := m.client.Txn(ctx).If(m.elected, unchanged).Then(clientv3.OpPut(m.key, string(data))).Commit()
	if err != nil {
		return err
	}
	if !reply.Succeeded {
		return errDeposed
	}
	m.revision = reply.Header.Revision
	return nil
}

func (m *etcdMandate) resign() {
	m.cancel(nil)
	_ = m.session.Close() // the lease runs out by itself if etcd is down
}
