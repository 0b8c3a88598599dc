package recovery

import (
	"fmt"
	"testing"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/protocol"
)

var models = []protocol.Model{protocol.Synch, protocol.Strict, protocol.Renf, protocol.Event, protocol.Scope}

// batch is requests for different keys, which can be submitted again and again.
func batch(size int, op kv.Op) []*protocol.Request {
	requests := make([]*protocol.Request, size)
	for i := range requests {
		own := op
		own.Key = fmt.Append(nil, op.Kind == kv.Add, i)
		requests[i] = &protocol.Request{Op: &own}
	}
	return requests
}

var set = kv.Op{Kind: kv.Set, Value: make([]byte, 128)}

// complete runs the requests through a node, and checks that all succeed.
func (c *wired) complete(t testing.TB, node int, requests []*protocol.Request) {
	c.done = 0
	for _, r := range requests {
		c.replicas[node].Submit(r)
	}
	c.exchange()
	if last := requests[len(requests)-1].Op; c.done != len(requests) || last.Status != kv.OK {
		t.Fatalf("%d of %d requests ended, the last with status %d", c.done, len(requests), last.Status)
	}
}

func TestSteadyStateAllocatesNothing(t *testing.T) {
	for _, model := range models {
		for _, away := range []bool{false, true} {
			c := wire(t, model)
			if away {
				c.remove(3)
			}
			batches := [][]*protocol.Request{batch(16, set), batch(16, kv.Op{Kind: kv.Get}), batch(16, kv.Op{Kind: kv.Add, Delta: 1})}
			// One run spans many settlements and flush intervals, and AllocsPerRun rounds down.
			allocations := testing.AllocsPerRun(1, func() {
				for i := range 1000 {
					c.complete(t, i%2, batches[i%3])
				}
			})
			if allocations != 0 {
				t.Errorf("%v, with a node away %v: %v allocations in 16,000 requests", model, away, allocations)
			}
		}
	}
}

// BenchmarkWrite is the work of all three cores for one write, without a network or a store.
func BenchmarkWrite(b *testing.B) {
	for _, model := range models {
		for _, size := range []int{1, 64} {
			b.Run(fmt.Sprintf("%v/batch=%d", model, size), func(b *testing.B) {
				c, requests := wire(b, model), batch(size, set)
				b.ReportAllocs()
				b.ResetTimer()
				for i := 0; i < b.N; i += size {
					c.complete(b, i/size%3, requests)
				}
			})
		}
	}
}
