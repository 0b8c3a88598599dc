package resp

import (
	"container/list"
	"sync"
)

// maxHeldBytes bounds what all slow clients together may hold: half-sent
// commands and unread replies.
const maxHeldBytes = 256 << 20

// A ledger accounts for memory that waits on clients. Past its limit it cuts
// off whoever has gone longest without progress, so the prompt are never refused.
// Small requests whose replies fit the socket never touch it.
type ledger struct {
	limit int

	mu      sync.Mutex
	total   int
	holders list.List // of *conn, the longest stalled first
	evicted int64
}

// A holding is one connection's entry. The ledger's mutex guards it.
type holding struct {
	bytes   int
	element *list.Element
}

func (l *ledger) set(c *conn, bytes int, progressed bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if bytes == 0 || c.cut.Load() {
		l.remove(c)
		return
	}
	l.total += bytes - c.holding.bytes
	c.holding.bytes = bytes
	if c.holding.element == nil {
		c.holding.element = l.holders.PushBack(c)
	} else if progressed {
		l.holders.MoveToBack(c.holding.element)
	}
	for l.total > l.limit {
		slowest := l.holders.Front().Value.(*conn)
		c.server.log.Warn().Stringer("client", slowest.socket.RemoteAddr()).Int("bytes", slowest.holding.bytes).
			Msg("disconnected the slowest client: half-sent commands and unread replies hold too much memory")
		l.remove(slowest)
		l.evicted++
		slowest.cutOff()
	}
}

func (l *ledger) remove(c *conn) {
	if c.holding.element != nil {
		l.total -= c.holding.bytes
		l.holders.Remove(c.holding.element)
		c.holding = holding{}
	}
}

func (l *ledger) stats() (held int, evicted int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.total, l.evicted
}
