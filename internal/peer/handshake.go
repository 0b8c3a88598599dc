package peer

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"

	"github.com/healkv/heal/internal/config"
	"github.com/healkv/heal/internal/transport"
)

func (e Endpoint) greeting(hello Hello) greeting {
	g := greeting{Hello: hello, Nonce: make([]byte, nonceBytes), HasSecret: len(e.Secret) > 0, Transport: transport.TCPName, Required: e.Required, Packs: true}
	_, _ = rand.Read(g.Nonce) // it never fails
	if e.Transport != nil {
		g.Transport = e.Transport.Name()
	}
	return g
}

func (e Endpoint) greetListener(conn net.Conn, hello Hello) (*Conn, error) {
	dialler := e.greeting(hello)
	if err := dialler.send(conn); err != nil {
		return nil, err
	}
	listener, err := readGreeting(conn)
	if err != nil {
		return nil, err
	}
	if err := agree(dialler, listener); err != nil {
		return nil, err
	}
	if dialler.HasSecret {
		if err := writeMessage(conn, kindProof, e.proof("dialler", dialler, listener)); err != nil {
			return nil, err
		}
		if err := e.checkProof(conn, "listener", dialler, listener); err != nil {
			return nil, err
		}
	}
	if _, err := readMessage(conn, kindAccept); err != nil {
		return nil, err
	}
	return e.newConn(conn, dialler, listener, true), nil
}

func (e Endpoint) greetDialler(conn net.Conn, local func() Hello) (*Conn, error) {
	dialler, err := readGreeting(conn)
	if err != nil {
		return nil, err
	}
	hello := local()
	hello.ToRole, hello.ToID, hello.Purpose, hello.Shard = dialler.Role, dialler.ID, dialler.Purpose, dialler.Shard
	// The first release takes nothing but its own number.
	if count := dialler.Shards(); hello.anyShards() && count != config.AutoShards && !dialler.Purpose.plain() {
		hello = hello.WithShards(count)
	}
	listener := e.greeting(hello)
	if err := agree(dialler, listener); err != nil {
		return nil, err
	}
	if err := listener.send(conn); err != nil {
		return nil, err
	}
	if listener.HasSecret {
		// The dialler goes first, so that a stranger gets nothing to guess the secret from.
		if err := e.checkProof(conn, "dialler", dialler, listener); err != nil {
			return nil, err
		}
		if err := writeMessage(conn, kindProof, e.proof("listener", dialler, listener)); err != nil {
			return nil, err
		}
	}
	return e.newConn(conn, dialler, listener, false), nil
}

// proof covers both nonces and both hellos. The side's name stops one end's proof serving as the other's.
func (e Endpoint) proof(side string, dialler, listener greeting) []byte {
	mac := hmac.New(sha256.New, e.Secret)
	mac.Write([]byte("heal peer proof by the " + side))
	mac.Write(dialler.raw)
	mac.Write(listener.raw)
	return mac.Sum(nil)
}

func (e Endpoint) checkProof(conn net.Conn, side string, dialler, listener greeting) error {
	raw, err := readMessage(conn, kindProof)
	if err != nil {
		return err
	}
	if !hmac.Equal(raw[headerBytes:], e.proof(side, dialler, listener)) {
		return refusef("%s and %s have different secrets; give both the same secret_file", dialler.name(), listener.name())
	}
	return nil
}

// agree reads the same on both ends, so its reasons name the two sides and never say "we".
func agree(dialler, listener greeting) error {
	d, l := dialler.name(), listener.name()
	switch {
	case dialler.Cluster != listener.Cluster:
		return refusef("%s is of cluster %q and %s of cluster %q; check the name and the peer addresses in both configurations",
			d, dialler.Cluster, l, listener.Cluster)
	case dialler.ToRole != 0 && dialler.ToRole != listener.Role, dialler.ToID != 0 && dialler.ToID != listener.ID:
		return refusef("%s dialled %s %d and reached %s; check the peer addresses in both configurations, and --id",
			d, dialler.ToRole, dialler.ToID, l)
	case dialler.HasSecret != listener.HasSecret:
		if listener.HasSecret {
			d, l = l, d
		}
		return refusef("%s has a secret and %s has none; give both the same secret_file", d, l)
	case dialler.Purpose.plain():
		return nil
	}
	if differences := compare(dialler.Hello, listener.Hello); len(differences) > 0 {
		return refusef("the configurations disagree: %s; start both from the same file", strings.Join(differences, ", "))
	}
	if (dialler.Required || listener.Required) && !usePreferred(dialler, listener) {
		return refusef(`transport = "rdma" forbids TCP, but %s offers %q and %s offers %q; `+
			`run 'heal doctor' where RDMA is missing, or set transport = "auto"`, d, dialler.Transport, l, listener.Transport)
	}
	return nil
}

func usePreferred(dialler, listener greeting) bool {
	return !dialler.Purpose.plain() && dialler.Transport == listener.Transport && dialler.Transport != transport.TCPName
}

func compare(a, b Hello) (differences []string) {
	keys := slices.AppendSeq(slices.Collect(maps.Keys(a.Settings)), maps.Keys(b.Settings))
	slices.Sort(keys)
	for _, key := range slices.Compact(keys) {
		if open := key == shardsSetting && (a.anyShards() || b.anyShards()); !open && a.Settings[key] != b.Settings[key] {
			differences = append(differences,
				fmt.Sprintf("%s is %q on %s and %q on %s", printable(key), a.Settings[key], a.name(), b.Settings[key], b.name()))
		}
	}
	return differences
}

// abandon closes a connection whose handshake failed, and tells the other end why if it was refused.
func abandon(conn net.Conn, err error) error {
	defer func() { _ = conn.Close() }()
	refused, ok := errors.AsType[*RefusedError](err)
	if !ok {
		return fmt.Errorf("handshake with %s: %w", conn.RemoteAddr(), err)
	}
	refused.Address = conn.RemoteAddr().String()
	// A courtesy: the connection is closed next whether or not it arrives.
	_ = writeMessage(conn, kindRefusal, []byte(refused.Reason[:min(len(refused.Reason), maxBodyBytes)]))
	return refused
}
