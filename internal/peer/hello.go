// Package peer is the TCP port on which nodes, CMs and operators' commands meet: they agree on who they
// are, prove the secret, and pass the connection to a transport (wire.go has the handshake). A Network is
// a process's side of that port, and a Channel carries the JSON of the CM's connections.
package peer

import (
	"fmt"
	"io"

	"github.com/healkv/heal/internal/transport"
)

// Role is the kind of a process.
type Role uint8

// The roles. Zero, as a target, means any.
const (
	RoleNode Role = iota + 1
	RoleCM
	RoleAdmin
)

func (r Role) String() string {
	if r < RoleNode || r > RoleAdmin {
		return fmt.Sprintf("role %d", uint8(r))
	}
	return [...]string{RoleNode: "node", RoleCM: "cm", RoleAdmin: "admin"}[r]
}

// Purpose says what a connection is for.
type Purpose uint8

// The purposes.
const (
	Messages  Purpose = iota // one shard's protocol messages
	Bulk                     // one shard's catch-up
	Control                  // between a node and a CM
	Heartbeat                // a Beacon at the node, a Probe at the CM
	Admin                    // an operator's command: always TCP, whatever the settings
	check                    // Endpoint.Check, which no handler sees
	Companion                // from a node's companion to a CM: always TCP too
)

func (p Purpose) String() string {
	if p > Companion {
		return fmt.Sprintf("purpose %d", uint8(p))
	}
	return [...]string{"messages", "bulk", "control", "heartbeat", "admin", "check", "companion"}[p]
}

// plain reports whether the connection is on TCP, and needs no agreement on settings.
func (p Purpose) plain() bool { return p == Admin || p == Companion }

func (p Purpose) class(bothPack bool) transport.Class {
	switch {
	case p == Messages && bothPack:
		return transport.Messages
	case p == Messages:
		return transport.SlottedMessages
	case p == Bulk:
		return transport.Bulk
	}
	return transport.Control
}

// Hello is what one end says of itself. It travels in clear, before any proof.
type Hello struct {
	Cluster string `json:"cluster"`
	// Settings holds all that both sides must agree on.
	Settings map[string]string `json:"settings,omitempty"`
	Role     Role              `json:"role"`
	ID       uint8             `json:"id"`
	// Boot is random for each instance.
	Boot        uint64 `json:"boot"`
	Incarnation uint32 `json:"incarnation"`

	// The dialler chooses the rest; the listener's answer repeats it. A zero
	// ToRole or ToID takes whoever answers.
	ToRole  Role    `json:"to_role"`
	ToID    uint8   `json:"to_id"`
	Purpose Purpose `json:"purpose"`
	Shard   uint16  `json:"shard"`
	// OfferedShards makes an Admin connection that of Endpoint.AskShards.
	OfferedShards int `json:"offered_shards,omitempty"`
}

func (h Hello) name() string {
	if h.Role == RoleAdmin {
		return "the command"
	}
	return fmt.Sprintf("%s %d", h.Role, h.ID)
}

// ReadHello reads a connection's first message, and not a byte more. It also
// returns the bytes that it read, so that a proxy can pass them on.
func ReadHello(r io.Reader) (hello Hello, raw []byte, err error) {
	g, err := readGreeting(r)
	return g.Hello, g.raw, err
}

// RefusedError means that the two ends met and one will not talk to the other.
// Trying again helps only once the reason is gone.
type RefusedError struct {
	// Address is the other end's.
	Address string
	// Reason names both sides' values and the remedy.
	Reason string
}

func (e *RefusedError) Error() string {
	if e.Address == "" {
		return "handshake refused: " + e.Reason
	}
	return fmt.Sprintf("handshake with %s refused: %s", e.Address, e.Reason)
}

func refusef(format string, args ...any) error {
	return &RefusedError{Reason: fmt.Sprintf(format, args...)}
}
