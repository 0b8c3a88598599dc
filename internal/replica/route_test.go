package replica

import (
	"slices"
	"testing"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/store"
	"github.com/healkv/heal/internal/store/memfs"
)

type ownStore struct{ *store.Store }

func (s ownStore) Read(_ uint32, reads []*kv.Op) { s.ReadBatch(reads) }

// sessionOver returns a session whose one store has the valid keys a and b and the invalid key i.
func sessionOver(t *testing.T) (*Session, Store) {
	st, _, err := store.Open(store.Options{Dir: "/d", FS: memfs.New()})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = st.Close() })
	for _, key := range []string{"a", "b", "i"} {
		st.Append(&kv.Record{Key: []byte(key), Value: []byte("value of " + key)}, key != "i")
	}
	d := New(Config{}, nil, make([]Disk, 1))
	d.serving.Store(&Instance{shards: []*Shard{{store: ownStore{st}}}})
	return d.NewSession(nil), ownStore{st}
}

func get(key string) kv.Op { return kv.Op{Kind: kv.Get, Key: []byte(key)} }

func TestNoOperationOvertakesAnEarlierOneOnItsKey(t *testing.T) {
	s, _ := sessionOver(t)
	ops := []kv.Op{get("a"), {Kind: kv.Set, Key: []byte("a")}, get("a"), get("b"), get("i"), get("absent")}
	s.Read(ops)
	local, waiting := s.tally.local, s.tally.waiting
	want := []route{{way: readLocally}, {way: throughCore}, {way: inOrder}, {way: readLocally}, {way: throughCore}, {way: readLocally}}
	if !slices.Equal(s.routes, want) || local != 3 || waiting != 3 {
		t.Errorf("routes %v, %d local and %d waiting", s.routes, local, waiting)
	}
	if string(ops[0].Result) != "value of a" || string(ops[3].Result) != "value of b" || ops[5].Found {
		t.Errorf("the local reads gave %+v", ops)
	}
}

// The first read may be answered with a later write's value, so the second must not keep the one that it found.
func TestAReadWaitsBehindOneThatFoundItsKeyInvalid(t *testing.T) {
	s, st := sessionOver(t)
	first, second, other := get("a"), get("a"), get("b")
	s.takeWorkspace()
	s.tally.stalled = true
	s.wait(&first)
	s.routes = []route{{way: throughCore}, {way: readLocally}, {way: readLocally}}
	s.readGroup(st, &sessionShard{reads: []*kv.Op{&second, &other}, readOps: []int{1, 2}})
	if want := []route{{way: throughCore}, {way: throughCore}, {way: readLocally}}; !slices.Equal(s.routes, want) {
		t.Errorf("routes %v, want %v", s.routes, want)
	}
}

type noMemory struct{}

func (noMemory) Grow(result []byte, _ int) ([]byte, bool) { return result, false }

// The read is run again by the caller, so the write behind it must not have begun.
func TestABatchEndsAtAReadThatFindsNoRoom(t *testing.T) {
	s, _ := sessionOver(t)
	s.groupOps = maxGroupOps
	ops := []kv.Op{get("b"), get("a"), {Kind: kv.Set, Key: []byte("a")}, get("i")}
	ops[1].Memory = noMemory{}
	s.Read(ops)
	local, waiting := s.tally.local, s.tally.waiting
	if len(s.routes) != 2 || local != 2 || waiting != 0 || ops[1].Status != kv.NoRoom || ops[1].Number != int64(len("value of a")) {
		t.Errorf("routes %v, %d local and %d waiting; the read gave %+v", s.routes, local, waiting, ops[1])
	}
}
