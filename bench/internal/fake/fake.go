// Package fake is an in-memory store, for the tests of the tools that drive real ones.
package fake

import (
	"slices"
	"sync"

	"github.com/healkv/heal/internal/kv"
)

// Store is one linearizable copy, with nothing behind it. It offers only sessions and Info.
type Store struct {
	kv.Backend
	// Mutex guards the fields; holding it stalls every client.
	sync.Mutex
	Values map[string][]byte
	// Intercept, if it returns true, has dealt with the operation in the store's place.
	Intercept func(*kv.Op) bool
	Served    int
}

// NewStore returns an empty store.
func NewStore() *Store { return &Store{Values: map[string][]byte{}} }

// NewSession implements kv.Backend.
func (s *Store) NewSession() kv.Session { return session{s} }

// Info implements kv.Backend.
func (*Store) Info() kv.Info { return kv.Info{State: kv.Online} }

type session struct{ *Store }

// Do takes only a few operations, as a node may.
func (s session) Do(ops []kv.Op) int {
	s.Lock()
	defer s.Unlock()
	ops = ops[:min(len(ops), 7)]
	for i := range ops {
		op := &ops[i]
		if s.Intercept != nil && s.Intercept(op) {
			continue
		}
		old, found := s.Values[string(op.Key)]
		switch value, effect := op.Evaluate(old, found, nil); effect {
		case kv.Put:
			s.Values[string(op.Key)] = slices.Clone(value)
		case kv.Remove:
			delete(s.Values, string(op.Key))
		}
		s.Served++
	}
	return len(ops)
}

func (session) Persist() kv.Status { return kv.OK }
func (session) Close()             {}
