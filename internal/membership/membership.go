package membership

import (
	"encoding/hex"
	"fmt"
	"slices"
)

// MaxNodes bounds a cluster's roster.
const MaxNodes = 16

// ClusterID is drawn at random when a cluster is founded.
type ClusterID [16]byte

func (c ClusterID) String() string { return hex.EncodeToString(c[:]) }

// IsZero reports whether the identity is still unset.
func (c ClusterID) IsZero() bool { return c == ClusterID{} }

// Role is what a participant may do. Every role follows every write.
type Role uint8

// The roles.
const (
	Shadow     Role = iota + 1 // catching up
	Member                     // serving
	Restarting                 // replaying its Partially_persisted list in a cold start
)

func (r Role) String() string {
	switch r {
	case Shadow:
		return "shadow"
	case Member:
		return "member"
	case Restarting:
		return "restarting"
	}
	return "away"
}

// Participant is one node's place in a membership.
type Participant struct {
	ID   uint8
	Role Role
	// Incarnation is the epoch that admitted it, so it never repeats.
	Incarnation uint32
	// Boot is the random name under which the instance asked to join.
	Boot uint64
	// Lineage is the least that its logs must show in a cold start.
	Lineage uint32
	// Unflushed marks a member whose catch-up is not yet durable.
	Unflushed bool
	Address   string
	Level     Level `json:",omitempty"`
}

// Level is how much of the peer protocol a process speaks. Each is sent only what it knows.
type Level uint8

// The levels. The first release names none, and its CM passes none on.
const (
	// Repairs adds the messages that compare sums and mend records.
	Repairs Level = 2
	// Newest is what this program speaks.
	Newest = Repairs
)

// Membership is one epoch's list of participants, ordered by id. It is never
// changed once it has been announced.
type Membership struct {
	Cluster      ClusterID
	Epoch        uint32
	Participants []Participant
	// Shards is set only in the CM's stored state, and not in the first release's.
	Shards int `json:",omitempty"`
	// Roster is the nodes that may join.
	Roster Set
	// Forced is the epoch of the last forced start, or 0. A log that names another is kept before it gives way.
	Forced uint32 `json:",omitempty"`
	// Logs is set only in what the CM stores, never in what it announces.
	Logs *Logs `json:",omitempty"`
}

// Find returns the participant with the given id, or nil.
func (m *Membership) Find(id uint8) *Participant {
	for i := range m.Participants {
		if m.Participants[i].ID == id {
			return &m.Participants[i]
		}
	}
	return nil
}

// Holds reports whether that incarnation of the node takes part.
func (m *Membership) Holds(id uint8, incarnation uint32) bool {
	p := m.Find(id)
	return p != nil && p.Incarnation == incarnation
}

// Process returns the participant that is this very instance, or nil.
func (m *Membership) Process(id uint8, boot uint64) *Participant {
	if p := m.Find(id); p != nil && p.Boot == boot {
		return p
	}
	return nil
}

// With returns the participants that have the role.
func (m *Membership) With(role Role) Set {
	var s Set
	for _, p := range m.Participants {
		if p.Role == role {
			s.Add(p.ID)
		}
	}
	return s
}

// IDs returns all participants.
func (m *Membership) IDs() Set {
	var s Set
	for _, p := range m.Participants {
		s.Add(p.ID)
	}
	return s
}

func (m *Membership) String() string {
	if m == nil {
		return "no membership"
	}
	text := fmt.Sprintf("epoch %d:", m.Epoch)
	for _, p := range m.Participants {
		text += fmt.Sprintf(" n%d/i%d %v", p.ID, p.Incarnation, p.Role)
		if p.Unflushed {
			text += " (unflushed)"
		}
	}
	return text
}

// Next returns a copy with the following epoch, for the CM to change.
func (m *Membership) Next() *Membership {
	next := *m
	next.Epoch++
	next.Participants = slices.Clone(m.Participants)
	return &next
}
