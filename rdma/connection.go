package rdma

import (
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/healkv/heal/cgo"
	"github.com/healkv/heal/internal/transport"
)

// connection is a queue pair and the TCP connection that bounds its life.
//
// The queue pair and its memory may be touched only with mu held and failure nil,
// or by the one goroutine that has set polling. Only watch frees them.
type connection struct {
	owner    *Transport
	counters *transport.Counters
	conn     net.Conn
	pair     cgo.QueuePair
	remote   offer
	// shutDown is the user's Close, less any waiting.
	shutDown func()
	released chan struct{}

	mu      sync.Mutex
	changed sync.Cond
	polling bool
	failure error
}

// start registers the connection and watches it. The last use of the queue pair, if any, is salvage's, under mu.
func (c *connection) start(shutDown, salvage func()) {
	t := c.owner
	c.shutDown = shutDown
	t.mu.Lock()
	defer t.mu.Unlock()
	t.connections[c] = struct{}{}
	if t.closed {
		shutDown()
	}
	go c.watch(salvage)
}

func (c *connection) watch(salvage func()) {
	_, err := c.conn.Read(make([]byte, 1))
	if err == nil {
		err = errors.New("stray data")
	}
	c.mu.Lock()
	c.fail(fmt.Errorf("rdma: the connection ended: %w", err))
	for c.polling {
		c.changed.Wait()
	}
	c.mu.Unlock()

	// Nobody is left to tell of these errors, and the connection's own is the one that matters.
	_ = c.pair.Abort()
	if salvage != nil {
		c.mu.Lock()
		salvage()
		c.changed.Broadcast()
		c.mu.Unlock()
	}
	_ = c.pair.Close()
	_ = c.conn.Close()

	t := c.owner
	t.mu.Lock()
	delete(t.connections, c)
	t.mu.Unlock()
	close(c.released)
	t.users.Done()
}

// fail, under mu, keeps the first reason and wakes everyone, watch included.
func (c *connection) fail(err error) {
	if c.failure != nil {
		return
	}
	c.failure = err
	c.pair.Interrupt()
	_ = c.conn.SetReadDeadline(time.Unix(1, 0)) // fails only if conn is closed, which wakes watch too
	c.changed.Broadcast()
}

func (c *connection) end(err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.fail(err)
}

// post needs mu.
func (c *connection) post(work []cgo.Work) {
	if err := c.pair.Post(work); err != nil {
		c.fail(fmt.Errorf("rdma: %w", err))
	}
}

// poll waits for completions, with mu released meanwhile. It needs failure nil and polling false.
func (c *connection) poll(spin time.Duration) ([]cgo.Completion, error) {
	c.polling = true
	c.mu.Unlock()
	done, err := c.pair.Wait(spin)
	c.mu.Lock()
	c.polling = false
	c.changed.Broadcast()
	if err != nil {
		c.fail(fmt.Errorf("rdma: %w", err))
	}
	return done, err
}
