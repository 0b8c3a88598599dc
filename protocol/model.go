package protocol

import "fmt"

// Model is a persistency model.
type Model uint8

// The five models.
const (
	Synch Model = iota
	Strict
	Renf
	Event
	Scope
)

// track is a set of the two things that happen to a write on every participant.
type track uint8

const (
	consistency track = 1 << iota // it is in memory
	persistency                   // it is durable
)

// rules is all that tells one model from another.
type rules struct {
	name string
	// A follower answers ackAtOnce when it applies an INV, and ackFlushed after its flush.
	ackAtOnce, ackFlushed track
	// The coordinator replies, and validates, once all have answered that track.
	reply, validate track
}

var models = [...]rules{
	Synch:  {"synch", 0, consistency | persistency, persistency, persistency},
	Strict: {"strict", consistency, persistency, persistency, consistency},
	Renf:   {"renf", consistency, persistency, consistency, persistency},
	Event:  {"event", consistency, 0, consistency, consistency},
	Scope:  {"scope", consistency, 0, consistency, consistency},
}

// lazy reports whether flushes wait for the flush interval or a PERSIST.
func (r *rules) lazy() bool { return r.ackFlushed == 0 }

// validIsDurable reports whether a valid record is durable on every member.
func (r *rules) validIsDurable() bool { return r.validate == persistency }

func (m Model) String() string { return models[m].name }

// ParseModel returns the model with the given name.
func ParseModel(name string) (Model, error) {
	for m := range models {
		if models[m].name == name {
			return Model(m), nil
		}
	}
	return 0, fmt.Errorf("no persistency model %q: use synch, strict, renf, event or scope", name)
}
