package resp

// One budget covers the memory that clients make a node hold.
//
// A connection takes memory before it uses it. What only makes it faster, it does
// without when there is none. For what it needs it waits, and reads nothing meanwhile.
// Three things keep that wait finite:
//
//   - The nearer a command is to its end, the more of the budget it may use (ceilings).
//   - One connection at a time may overdraw, so those that hold some memory and wait
//     for more cannot block each other.
//   - Connections that hold memory while their clients do nothing are closed (evict.go).

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/healkv/heal/internal/clock"
)

// A purpose is what memory is wanted for, the most urgent first.
type purpose uint8

const (
	forSmall purpose = iota // anything, by a connection that then holds at most smallBytes
	forReply
	forInput
	forSpool
	purposes
)

// ceilings say how much of the budget may be in use, in 256ths, once memory was taken
// for a purpose. Above the highest is room for the largest overdraft.
var ceilings = [purposes]int64{forSmall: 244, forReply: 232, forInput: 220, forSpool: 208}

const (
	// Connections as such count for at most so many 256ths, so that max_clients of them leave room for the longest pipeline.
	connectionsShare = 80
	// Input queues with the replies after this fraction of the longest wait.
	promotionDivisor = 60
	// spoolTurn is how long room stays reserved for a pipeline that has stopped asking for it.
	spoolTurn = 250 * time.Millisecond
)

type budget struct {
	limits
	// onTight is called whenever the budget is found tight, and must not block.
	onTight func()

	used      atomic.Int64
	waiting   atomic.Int64 // the length of all queues
	strict    atomic.Bool  // the collector has its lower goal
	overdrawn atomic.Pointer[account]

	mu              sync.Mutex
	queues          [forSpool][]*account
	connectionBytes int64
	// Long pipelines that shared the room would all run out of it, so the first has its whole limit reserved.
	firstSpool        *account
	firstSpoolAsked   time.Duration
	firstSpoolRefused bool
}

// An account is one connection's part of the budget.
type account struct {
	held, spooled atomic.Int64
	// stalledSince is 0 unless the connection holds memory and waits for its client.
	stalledSince atomic.Int64
	// waitsForTurn is set while it is the node that keeps the client's pipeline from going on.
	waitsForTurn atomic.Bool
	// wake is signalled when wanted has been granted, and when the connection is cut off.
	wake clock.Signal

	// The budget's mutex guards these.
	wanted          int64
	beforeOverdraft int64
}

func (b *budget) ceiling(p purpose) int64 { return b.memoryBytes / 256 * ceilings[p] }

// tight reports whether connections should make do with as little as they can.
func (b *budget) tight() bool { return b.used.Load() > b.ceiling(forSpool) || b.waiting.Load() > 0 }

func (b *budget) takeBelow(ceiling, bytes int64) bool {
	for {
		used := b.used.Load()
		if used+bytes > ceiling {
			return false
		}
		if b.used.CompareAndSwap(used, used+bytes) {
			return true
		}
	}
}

// take never waits, and lets only small connections overtake those that do.
func (b *budget) take(a *account, bytes int64, p purpose) bool {
	taken := (p == forSmall || b.waiting.Load() == 0) && b.takeBelow(b.ceiling(p), bytes)
	if taken {
		a.held.Add(bytes)
	}
	if b.tight() {
		b.onTight()
	}
	return taken
}

// await takes memory as soon as it is the account's turn. It fails if that takes too long, or a.wake is signalled.
func (b *budget) await(a *account, bytes int64, p purpose) bool {
	b.mu.Lock()
	if b.overdrawn.Load() == a {
		b.used.Add(bytes)
		a.held.Add(bytes)
		b.mu.Unlock()
		return true
	}
	a.wanted = bytes
	b.queues[p] = append(b.queues[p], a)
	b.waiting.Add(1)
	b.grant()
	b.mu.Unlock()
	b.onTight()

	// Replies that keep coming would keep input waiting for ever, so after a while it queues with them.
	timeout := time.After(b.memoryWait)
	var promotion <-chan time.Time
	if p == forInput {
		promotion = time.After(b.memoryWait / promotionDivisor)
	}
	for waits := true; waits; {
		select {
		case <-promotion:
			p = b.promote(a)
		case <-a.wake:
			waits = false
		case <-timeout:
			waits = false
		}
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if a.wanted == 0 {
		select {
		case <-a.wake: // it came together with the timeout
		default:
		}
		return true
	}
	b.queues[p] = slices.DeleteFunc(b.queues[p], func(other *account) bool { return other == a })
	b.waiting.Add(-1)
	b.grant()
	return false
}

// promote moves an account that still waits for input to the queue for replies, which it returns.
func (b *budget) promote(a *account) purpose {
	b.mu.Lock()
	defer b.mu.Unlock()
	if i := slices.Index(b.queues[forInput], a); i >= 0 {
		b.queues[forInput] = slices.Delete(b.queues[forInput], i, i+1)
		b.queues[forReply] = append(b.queues[forReply], a)
		b.grant()
	}
	return forReply
}

// grant serves the queues as far as it can. It needs the mutex.
func (b *budget) grant() {
	if a := b.overdrawn.Load(); a != nil && (a.held.Load() <= a.beforeOverdraft || b.used.Load() <= b.ceiling(forInput)) {
		b.overdrawn.Store(nil)
	}
	for p := range forSpool {
		for len(b.queues[p]) > 0 {
			a := b.queues[p][0]
			if !b.takeBelow(b.ceiling(p), a.wanted) {
				if !b.overdrawn.CompareAndSwap(nil, a) {
					return
				}
				a.beforeOverdraft = a.held.Load()
				b.used.Add(a.wanted)
			}
			a.held.Add(a.wanted)
			a.wanted = 0
			b.queues[p][0] = nil
			b.queues[p] = b.queues[p][1:]
			b.waiting.Add(-1)
			a.wake.Raise()
		}
	}
}

// set makes the account hold that much, whether or not there is room.
func (b *budget) set(a *account, bytes int64) {
	if change := bytes - a.held.Load(); change != 0 {
		a.held.Store(bytes)
		b.add(change)
	}
}

func (b *budget) add(change int64) {
	b.used.Add(change)
	if change < 0 && (b.waiting.Load() > 0 || b.overdrawn.Load() != nil) {
		b.mu.Lock()
		b.grant()
		b.mu.Unlock()
	}
}

// takeSpool never waits. It also reports whether room is reserved for the account, which lasts while it keeps asking.
func (b *budget) takeSpool(a *account, bytes int64) (taken, first bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	now, ceiling := clock.Now(), b.ceiling(forSpool)
	first = b.firstSpool == nil || b.firstSpool == a || now-b.firstSpoolAsked > spoolTurn
	if !first {
		ceiling -= b.spoolBytes - b.firstSpool.spooled.Load()
	}
	taken = b.waiting.Load() == 0 && b.takeBelow(ceiling, bytes)
	if taken {
		a.spooled.Add(bytes)
	}
	if first {
		b.firstSpool, b.firstSpoolAsked, b.firstSpoolRefused = a, now, !taken
	}
	if first && !taken {
		b.onTight()
	}
	return taken, first
}

func (b *budget) returnSpool(a *account, bytes int64) {
	a.spooled.Add(-bytes)
	b.add(-bytes)
}

// connect counts what a connection costs even while it is idle, or with a negative size no longer does.
func (b *budget) connect(bytes int64) {
	b.mu.Lock()
	share := b.memoryBytes / 256 * connectionsShare
	before := min(b.connectionBytes, share)
	b.connectionBytes += bytes
	change := min(b.connectionBytes, share) - before
	b.mu.Unlock()
	b.add(change)
}

// shortfall is how much must be freed for all that is wanted to fit, without the budget being tight.
// It also returns the account whose spool that is partly for, if any.
func (b *budget) shortfall() (bytes int64, spooling *account) {
	b.mu.Lock()
	defer b.mu.Unlock()
	bytes = b.used.Load() - b.ceiling(forSpool)
	for _, queue := range b.queues {
		for _, a := range queue {
			bytes += a.wanted
		}
	}
	if b.firstSpoolRefused && clock.Now()-b.firstSpoolAsked <= spoolTurn {
		return bytes + b.spoolBytes/8, b.firstSpool
	}
	return bytes, nil
}
