package explore

import (
	"flag"
	"fmt"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/healkv/heal/protocol"
)

var wantLarge = flag.Bool("large", false, "search the large bounds instead of the small ones")

func TestEveryInterleaving(t *testing.T) {
	bounds := small
	if *wantLarge {
		bounds = large
	}
	for _, b := range bounds {
		for _, b.Model = range models {
			t.Run(fmt.Sprint(b.name, "/", b.Model), func(t *testing.T) {
				began := time.Now()
				r, err := Run(b.Scenario)
				t.Logf("%d states, depth %d, %d transitions, %d node states, %.1f s",
					r.States, r.Depth, r.Transitions, r.NodeStates, time.Since(began).Seconds())
				if err != nil {
					t.Fatal(err)
				}
			})
		}
	}
}

// The search takes the first way to a node's state for all ways. So every other way must
// lead on to the same outputs and states, or the fingerprint leaves out something that matters.
func TestMergedStatesBehaveAlike(t *testing.T) {
	for _, scenario := range []Scenario{
		{Model: protocol.Strict, Present: true, Ops: []Op{incr(1), incr(2)}, Budget: Budget{Timeouts: 1, Expiries: 1}, FastDisks: true},
		{Model: protocol.Event, Present: true, Ops: []Op{del(3)}, Budget: Budget{Crashes: 1, Settles: 1}, Victim: 3, Reclaim: true, Lag: 1},
		{Model: protocol.Synch, Present: true, Ops: []Op{set(1)}, Budget: Budget{Blackouts: 1, Losses: 1}, FastDisks: true, Lag: 1},
	} {
		x, err := newExplorer(scenario)
		if err == nil {
			_, err = x.search()
		}
		if err != nil {
			t.Fatal(err)
		}
		compared := 0
		for _, from := range x.locals {
			for _, way := range from.edges {
				if way.to.parent == from && way.to.input == way.input {
					continue
				}
				for _, want := range way.to.edges {
					p := from.rebuild()
					p.step(way.input, nil)
					if got := p.observe(want.input); !reflect.DeepEqual(got, want.out) || x.localOf[x.printer.fingerprint(p)] != want.to {
						t.Fatalf("%v: node %d takes input %+v differently after %+v: %+v, not %+v", scenario.Model, p.id, want.input, way.input, got, want.out)
					}
					compared++
				}
			}
		}
		if t.Logf("%v: compared %d steps", scenario.Model, compared); compared == 0 {
			t.Fatal("no states were merged")
		}
	}
}

func TestHistoriesRefuseWhatNoOrderExplains(t *testing.T) {
	ops := []Op{{Command: Set, Value: 10}, {Command: Set, Value: 20}, {Command: Incr}}
	all := []event{{kind: called, op: 0}, {kind: called, op: 1}, {kind: called, op: 2}}
	reads := func(v value) event { return event{kind: read, value: v} }
	for _, c := range []struct {
		name string
		// Only the last is impossible.
		events []event
	}{
		{"a value comes back", slices.Concat(all[:2], []event{reads(20), reads(10), reads(20)})},
		{"a stale read", []event{all[0], {answered, 0, 1}, reads(1)}},
		{"a value before its call", []event{all[0], reads(20)}},
		{"a refused write appears", []event{all[0], {kind: refused}, reads(10)}},
		{"a write that appeared is refused", []event{all[0], reads(10), {kind: refused}}},
		{"an INCR of an overwritten value outlives the overwriting", slices.Concat(all, []event{reads(10), reads(20), {answered, 2, 11}, reads(11)})},
	} {
		h := newHistories(ops)
		at := h.start(1)
		for i, e := range c.events {
			if at = h.after(at, e); (at == impossible) != (i == len(c.events)-1) {
				t.Errorf("%s: impossible is %v after event %d", c.name, at == impossible, i)
			}
		}
	}
}

func TestDoomedFindsACycleWithNoWayOut(t *testing.T) {
	g := newGraph()
	// 1 leaves its cycle with 0 by an edge backwards; 3 and 4 never leave theirs.
	for i, successors := range [][]uint32{{1, 2, 3}, {0}, {}, {4}, {3}} {
		g.add(&state{membership: uint32(i)}, 0)
		g.edges = append(g.edges, successors...)
		g.at(uint32(i)).edgesEnd = uint32(len(g.edges))
	}
	if i, found := g.doomed(); !found || i != 3 {
		t.Fatalf("doomed = %d, %v; want 3", i, found)
	}
	if g.edges[len(g.edges)-1] = 1; func() bool { _, found := g.doomed(); return found }() {
		t.Fatal("a state is doomed though all have a way out")
	}
}
