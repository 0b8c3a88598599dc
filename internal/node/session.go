package node

import (
	"sync/atomic"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/replica"
)

// session is a replica.Session on a goroutine that can wait.
type session struct {
	node   *Node
	number uint32
	// driver is nil until the node has its shards.
	driver *replica.Session
	done   chan struct{}
	reads  *atomic.Uint64
}

// NewSession implements kv.Backend.
func (n *Node) NewSession() kv.Session {
	number := n.counters.sessions.Add(1)
	return &session{node: n, number: number, done: make(chan struct{}, 1), reads: n.counters.readCounter(number)}
}

func (s *session) bind() (bound bool) {
	if s.driver == nil && s.node.instance.Load() != nil {
		s.driver = s.node.driver.NewSession(func() { s.done <- struct{}{} })
		s.driver.Number = s.number
	}
	return s.driver != nil
}

func (s *session) Do(ops []kv.Op) int {
	if !s.bind() {
		for i := range ops {
			ops[i].Status = kv.Loading
		}
		return len(ops)
	}
	s.driver.Read(ops)
	if s.driver.Submit() {
		<-s.done
	}
	ended, reads := s.driver.Finish()
	s.reads.Add(uint64(reads))
	return ended
}

func (s *session) Persist() kv.Status {
	if !s.bind() {
		return kv.OK // nothing has been written
	}
	if s.driver.Persist() {
		<-s.done
	}
	return s.driver.FinishPersist()
}

func (s *session) Close() {}
