package peer

import (
	"errors"
	"net"
	"sync/atomic"
	"time"

	"github.com/healkv/heal/internal/transport"
)

// fallback carries the TCP connections of endpoints that prefer something else.
var fallback = transport.NewTCP()

var errTaken = errors.New("peer: the connection was already upgraded, refused or closed")

// Conn is an authenticated connection. Its owner promptly calls one of Link,
// Beacon, Probe, Refuse and Close, which the other end is waiting for.
type Conn struct {
	// Remote is what the other end said of itself.
	Remote Hello
	// TransportName is the transport that the two ends settled on.
	TransportName string

	conn      net.Conn
	transport transport.Transport
	purpose   Purpose
	class     transport.Class
	heartbeat time.Duration
	dialled   bool
	taken     atomic.Bool
}

func (e Endpoint) newConn(conn net.Conn, dialler, listener greeting, dialled bool) *Conn {
	c := &Conn{Remote: dialler.Hello, conn: conn, transport: fallback, purpose: dialler.Purpose, heartbeat: e.Heartbeat, dialled: dialled}
	c.class = c.purpose.class(dialler.Packs && listener.Packs)
	if dialled {
		c.Remote = listener.Hello
	}
	if usePreferred(dialler, listener) || e.Transport != nil && e.Transport.Name() == transport.TCPName {
		c.transport = e.Transport
	}
	c.TransportName = c.transport.Name()
	return c
}

// accept ends the handshake. The dialler has had the listener's word in Dial already.
func (c *Conn) accept() error {
	if c.taken.Swap(true) {
		return errTaken
	}
	err := c.conn.SetDeadline(time.Now().Add(handshakeTimeout))
	if err == nil {
		err = writeMessage(c.conn, kindAccept, nil)
	}
	if err == nil && !c.dialled {
		_, err = readMessage(c.conn, kindAccept)
	}
	if err != nil {
		return abandon(c.conn, err)
	}
	return nil
}

// Link makes the connection a link of the class that suits its purpose.
func (c *Conn) Link() (transport.Link, error) {
	if err := c.accept(); err != nil {
		return nil, err
	}
	return c.transport.Link(c.conn, c.class)
}

// Beacon makes the connection the node's end of a heartbeat.
func (c *Conn) Beacon() (transport.Beacon, error) {
	if err := c.accept(); err != nil {
		return nil, err
	}
	return c.transport.Beacon(c.conn)
}

// Probe makes the connection the CM's end of a heartbeat.
func (c *Conn) Probe() (transport.Probe, error) {
	if err := c.accept(); err != nil {
		return nil, err
	}
	return c.transport.Probe(c.conn, c.heartbeat)
}

// Refuse closes a connection that has not been upgraded. The other end gets a RefusedError with the reason.
func (c *Conn) Refuse(reason string) {
	if !c.taken.Swap(true) {
		_ = abandon(c.conn, &RefusedError{Reason: reason})
	}
}

// Close drops a connection that has not been upgraded. After an upgrade it does nothing: close the result.
func (c *Conn) Close() error {
	if c.taken.Swap(true) {
		return nil
	}
	return c.conn.Close()
}
