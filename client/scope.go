package client

import (
	"context"
	"errors"
)

var errScopeOver = errors.New("the scope is closed or has lost its connection; open another and write again")

// Scope is one connection, whose writes Persist makes durable on every member.
// It works under any persistency model. It never retries or moves to another
// node: once its connection is lost, everything fails. It is not safe for
// concurrent use.
type Scope struct {
	conn *conn
}

// Scope opens a scope on a node that is online. The caller must close it.
func (c *Client) Scope(ctx context.Context) (*Scope, error) {
	var scope *Scope
	err := c.onAnyNode(ctx, func(probe *conn) error {
		info, err := probe.info(ctx)
		if err != nil {
			return err
		} else if info["state"] != "online" {
			return unavailable(errors.New(probe.address + ": the node's state is " + info["state"]))
		}
		// A connection from the pool would bring other calls' writes into the scope.
		cn, err := dial(ctx, &c.options, probe.node)
		if err == nil {
			scope = &Scope{cn}
		}
		return err
	})
	return scope, err
}

// Do runs a pipeline in the scope, as [Client.Do] does but without retries.
func (s *Scope) Do(ctx context.Context, ops ...Op) []Result {
	results := make([]Result, len(ops))
	if s.conn.alive() {
		s.conn.run(ctx, ops, results, positionsOf(ops))
		return results
	}
	s.conn.close()
	for i := range results {
		results[i].Err = notApplied(errScopeOver)
	}
	return results
}

// Set writes a key in the scope.
func (s *Scope) Set(ctx context.Context, key string, value []byte) error {
	return s.Do(ctx, Set(key, value))[0].Err
}

// Persist returns nil once every write that succeeded in the scope is durable on
// every member, after which the scope can take more. Any error is
// ErrOutcomeUnknown, and ends the scope.
func (s *Scope) Persist(ctx context.Context) error {
	if s.conn.broken {
		return unknown(errScopeOver)
	}
	_, err := s.conn.call(ctx, '+', "HEAL.PERSIST")
	if failure, failed := errors.AsType[*opError](err); failed {
		// The node has forgotten these writes, so a second Persist would succeed without them.
		s.conn.close()
		return unknown(failure.cause)
	}
	return nil
}

// Close ends the scope, without persisting it.
func (s *Scope) Close() error {
	s.conn.close()
	return nil
}
