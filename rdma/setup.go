package rdma

// After the peer port's handshake, whose version covers this format, each end sends
// an offer, little-endian, and one byte once its queue pair is ready. The TCP
// connection then stays silent, and its end is the end of the queue pair.
//
//	+------+--------+--------+---------+---------+---------+------------+--------------+----------+----------+
//	| role | fabric | global | LID u16 | MTU u16 | GID, 16 | number u32 | sequence u32 | writable | readable |
//	+------+--------+--------+---------+---------+---------+------------+--------------+----------+----------+
//
// The first three are one byte each; each of the two windows is an address u64 and a key u32.

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"time"

	"github.com/healkv/heal/cgo"
	"github.com/healkv/heal/internal/transport"
)

const (
	setupTimeout = 10 * time.Second
	// Queue pair numbers and packet sequence numbers have 24 bits.
	numberLimit = 1 << 24
)

// role is a link's class, or an end of a heartbeat.
type role uint8

const (
	roleBeacon role = 0x80 + iota
	roleProbe
)

func (r role) counterpart() role {
	switch r {
	case roleBeacon:
		return roleProbe
	case roleProbe:
		return roleBeacon
	}
	return r
}

// fabric is a way of addressing. Both ends need the same.
type fabric uint8

const (
	fabricInfiniBand fabric = iota
	fabricRoCEv1
	fabricRoCEv2IPv4
	fabricRoCEv2IPv6
)

func (f fabric) String() string {
	if f > fabricRoCEv2IPv6 {
		return fmt.Sprintf("fabric %d", uint8(f))
	}
	return [...]string{"InfiniBand", "RoCE v1", "RoCE v2 over IPv4", "RoCE v2 over IPv6"}[f]
}

func fabricOf(port Port, gid GID) fabric {
	switch {
	case port.LinkLayer == infiniBand:
		return fabricInfiniBand
	case gid.Type != roceV2:
		return fabricRoCEv1
	case gid.Address.Is4():
		return fabricRoCEv2IPv4
	}
	return fabricRoCEv2IPv6
}

type window struct {
	Address uint64
	Key     uint32
}

type offer struct {
	Role               role
	Fabric             fabric
	NeedsGlobal        bool
	LID, MTUBytes      uint16
	GID                [16]byte
	Number, Sequence   uint32
	Writable, Readable window
}

func readOffer(r io.Reader) (offer, error) {
	var o offer
	err := binary.Read(r, binary.LittleEndian, &o)
	return o, err
}

// pathTo checks the other end's offer against this one.
func (local offer) pathTo(remote offer, gidIndex int) (cgo.Path, error) {
	switch {
	case remote.Role != local.Role.counterpart():
		return cgo.Path{}, fmt.Errorf("this end set up a connection of kind %d and the other of kind %d", local.Role, remote.Role)
	case remote.Fabric != local.Fabric:
		return cgo.Path{}, fmt.Errorf(`this end uses %s and the other %s; choose ports and GIDs of one kind in [rdma], or set transport = "tcp"`,
			local.Fabric, remote.Fabric)
	case remote.MTUBytes < 256 || remote.Number >= numberLimit || remote.Sequence >= numberLimit:
		return cgo.Path{}, errors.New("the other end's description of its queue pair is malformed")
	}
	return cgo.Path{
		RemoteNumber: remote.Number, RemoteSequence: remote.Sequence, LocalSequence: local.Sequence,
		MTUBytes: int(min(local.MTUBytes, remote.MTUBytes)), LID: remote.LID,
		Global: local.Fabric != fabricInfiniBand || local.NeedsGlobal || remote.NeedsGlobal,
		GID:    remote.GID, GIDIndex: gidIndex,
	}, nil
}

// connect makes a queue pair, posts its first receives, and joins it to the other
// end's. The caller must start the result. On failure conn is closed.
func (t *Transport) connect(conn net.Conn, r role, config cgo.Config, receives []cgo.Work) (*connection, error) {
	if err := t.use(); err != nil {
		_ = conn.Close()
		return nil, err
	}
	c := &connection{owner: t, counters: t.tally.Take(), conn: conn, released: make(chan struct{})}
	c.changed.L = &c.mu
	pair, err := t.newQueuePair(config)
	if err == nil {
		c.pair = pair
		err = c.join(r, receives)
		if err != nil {
			err = errors.Join(err, pair.Close())
		}
	}
	if err != nil {
		_ = conn.Close()
		t.users.Done()
		if errors.Is(err, io.EOF) {
			err = fmt.Errorf("%w: the other end gave up, and its log says why", err)
		}
		return nil, fmt.Errorf("rdma: connect to %s: %w", conn.RemoteAddr(), err)
	}
	return c, nil
}

func (c *connection) join(r role, receives []cgo.Work) error {
	t := c.owner
	state, err := t.device.Port(t.port.Number)
	if err != nil {
		return err
	}
	if !state.Active {
		return fmt.Errorf("%s is not active; run 'heal doctor'", t.port)
	}
	gid, err := t.currentGID()
	if err != nil {
		return err
	}
	_, writable, readable := c.pair.Regions()
	local := offer{
		Role: r, Fabric: fabricOf(t.port, gid), NeedsGlobal: state.NeedsGlobal,
		LID: state.LID, MTUBytes: uint16(state.MTUBytes), GID: gid.Address.As16(),
		// A random start keeps the packets of an earlier queue pair with this number out.
		Number: c.pair.Number(), Sequence: rand.Uint32N(numberLimit),
		Writable: window{writable.Address, writable.Key}, Readable: window{readable.Address, readable.Key},
	}
	if _, err := transport.Tune(c.conn); err != nil {
		return err
	}
	if err := errors.Join(c.pair.Post(receives), c.conn.SetDeadline(time.Now().Add(setupTimeout))); err != nil {
		return err
	}
	if err := binary.Write(c.conn, binary.LittleEndian, local); err != nil {
		return err
	}
	c.remote, err = readOffer(c.conn)
	if err != nil {
		return err
	}
	path, err := local.pathTo(c.remote, gid.Index)
	if err != nil {
		return err
	}
	if err := c.pair.Connect(path); err != nil {
		return fmt.Errorf("%w; check that GID %s can reach the other end, with 'heal doctor' on both hosts", err, gid)
	}
	ready := []byte{1}
	if _, err := c.conn.Write(ready); err != nil {
		return err
	}
	if _, err := io.ReadFull(c.conn, ready); err != nil {
		return err
	}
	return c.conn.SetDeadline(time.Time{})
}
