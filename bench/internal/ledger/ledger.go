// Package ledger writes numbered values beside a load, remembers what the store
// promised of each, and later holds every node to it.
package ledger

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/healkv/heal/bench/internal/load"
	"github.com/healkv/heal/internal/clock"
	"github.com/healkv/heal/internal/config"
	"github.com/healkv/heal/internal/kv"
)

const (
	batchSize = 4
	// pace leaves the CPU to the load that is being shown.
	pace = 2 * time.Millisecond
)

// entry is what one key may hold. Its one writer numbers its values upwards, and 0 stands for absent.
type entry struct {
	acknowledged []int64
	durable      int64   // the last that the model promises to keep if all nodes die
	unknown      []int64 // any of these may have taken effect, at any later time
}

type writer struct {
	prefix  string
	entries []entry
	count   int64
}

// Ledger is a set of writers, one at each server.
type Ledger struct {
	writers []*writer
	stop    atomic.Bool
	running sync.WaitGroup
}

// Start writes keys that begin with prefix, which nothing else may write, until Stop.
func Start(ctx context.Context, target load.Target, prefix string, model config.Persistency) (*Ledger, error) {
	l := new(Ledger)
	for i := range target {
		conn, err := target.Roam(ctx, i)
		if err != nil {
			l.Stop()
			return nil, err
		}
		w := &writer{prefix: fmt.Sprintf("%s:%d:", prefix, i)}
		l.writers = append(l.writers, w)
		l.running.Go(func() {
			defer conn.Close()
			for w.write(conn, model); !l.stop.Load() && clock.Sleep(ctx, pace) == nil; {
				w.write(conn, model)
			}
		})
	}
	return l, nil
}

// Stop waits for the writes under way.
func (l *Ledger) Stop() {
	l.stop.Store(true)
	l.running.Wait()
}

func (w *writer) key(index int) []byte { return strconv.AppendInt([]byte(w.prefix), int64(index), 10) }

// write sends a batch of new keys and one overwrite, since a node can lack a key or hold an old value.
func (w *writer) write(conn *load.Roamer, model config.Persistency) {
	var indexes []int
	if len(w.entries) > 0 {
		indexes = append(indexes, rand.IntN(len(w.entries)))
	}
	for len(indexes) < batchSize {
		indexes, w.entries = append(indexes, len(w.entries)), append(w.entries, entry{})
	}
	w.count++
	ops := make([]kv.Op, batchSize)
	for i, index := range indexes {
		ops[i] = kv.Op{Kind: kv.Set, Key: w.key(index), Value: strconv.AppendInt(nil, w.count, 10)}
	}
	_ = conn.Do(ops) // each Status tells
	durable := w.secure(conn, model, ops)
	for i, index := range indexes {
		switch e := &w.entries[index]; ops[i].Status {
		case kv.OK:
			if e.acknowledged = append(e.acknowledged, w.count); durable[i] {
				e.durable = w.count
			}
		case kv.Indeterminate:
			e.unknown = append(e.unknown, w.count)
		}
	}
}

// secure does what the model asks before it promises that acknowledged writes survive the loss of all nodes.
func (w *writer) secure(conn *load.Roamer, model config.Persistency, writes []kv.Op) (durable [batchSize]bool) {
	all := model == config.Synch || model == config.Strict
	if persister, ok := conn.Conn().(load.Persister); ok && (model == config.Event || model == config.Scope) {
		all = persister.Persist() == kv.OK
	}
	reads := make([]kv.Op, batchSize)
	for i := range reads {
		reads[i] = kv.Op{Kind: kv.Get, Key: writes[i].Key, Status: kv.TryAgain}
	}
	if model == config.Renf {
		_ = conn.Do(reads) // each Status tells
	}
	for i, read := range reads {
		durable[i] = all || read.Status == kv.OK && slices.Equal(read.Result, writes[i].Value)
	}
	return durable
}

// Promise says which writes must be there.
type Promise bool

// The promises.
const (
	Acknowledged Promise = false // all that were acknowledged: some member lived throughout
	Durable      Promise = true  // those that the model keeps when all nodes die
)

func (e entry) least(promise Promise) int64 {
	if promise == Durable || len(e.acknowledged) == 0 {
		return e.durable
	}
	return e.acknowledged[len(e.acknowledged)-1]
}

func (e entry) allows(read *kv.Op, promise Promise) bool {
	if !read.Found {
		return e.least(promise) == 0
	}
	value, _ := kv.ParseInt(read.Result)
	return slices.Contains(e.unknown, value) || value >= e.least(promise) && slices.Contains(e.acknowledged, value)
}

// Verify stops the ledger and reads all its keys at every server. It returns how
// many of them had to hold a write.
func (l *Ledger) Verify(ctx context.Context, target load.Target, promise Promise) (promised int, err error) {
	l.Stop()
	entries := map[string]entry{}
	var reads []kv.Op
	for _, w := range l.writers {
		for i, e := range w.entries {
			entries[string(w.key(i))], reads = e, append(reads, kv.Op{Kind: kv.Get, Key: w.key(i)})
			if e.least(promise) > 0 {
				promised++
			}
		}
	}
	for server := range target {
		if err := readAll(ctx, target[server:server+1], reads); err != nil {
			return 0, fmt.Errorf("reading back at node %d: %w", server+1, err)
		}
		var wrong []error
		for i := range reads {
			if read, e := &reads[i], entries[string(reads[i].Key)]; !e.allows(read, promise) {
				wrong = append(wrong, fmt.Errorf("  %s is %q; acknowledged %v, outcome unknown %v", read.Key, read.Result, e.acknowledged, e.unknown))
			}
		}
		if len(wrong) > 0 {
			return 0, fmt.Errorf("at node %d, %d of %d keys lack an acknowledged write or hold a refused one:\n%w",
				server+1, len(wrong), len(reads), errors.Join(wrong[:min(5, len(wrong))]...))
		}
	}
	return promised, nil
}

func readAll(ctx context.Context, server load.Target, reads []kv.Op) error {
	conn, err := server.Roam(ctx, 0)
	if err != nil {
		return err
	}
	defer conn.Close()
	for batch := range slices.Chunk(reads, kv.MaxBatch) {
		if err := conn.Insist(batch); err != nil {
			return err
		}
	}
	return nil
}
