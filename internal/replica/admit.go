package replica

// The last look at a write before the core has it. From then on the store must find room for it.

import (
	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/protocol"
)

// recordOverheadBytes is what a write needs on disk beside its key and value, with its entry in the index snapshot.
const recordOverheadBytes = 48

// negligiblePart of the headroom stays so when every shard of every node has admitted it.
const negligiblePart = 1 << 13

type admission struct {
	// admitted is the size of this shard's unfinished writes, of which the driver's total has counted so much.
	admitted, counted int64
}

func writeBytes(request *protocol.Request) int64 {
	if op := request.Op; !request.Persist && !op.IsRead() {
		return int64(recordOverheadBytes + len(op.Key) + len(op.Value))
	}
	return 0
}

// admit returns OK, or why the request must be refused.
func (s *Shard) admit(request *protocol.Request) kv.Status {
	bytes := writeBytes(request)
	switch {
	case s.core == nil:
		return kv.Loading
	case bytes == 0:
		return kv.OK
	case s.store.Lost() != nil:
		return kv.ClusterDown
	}
	// Every node may be admitting as much, for disks that are as full.
	underWay := s.instance.driver.admitted.Load() + s.admitted - s.counted
	if underWay > 0 && (underWay+bytes)*int64(s.config.Nodes) > s.store.Headroom() {
		return kv.NoSpace
	}
	if s.store.Low() && (request.Op.Kind != kv.Delete || !s.store.RoomForDeletes(int(s.admitted+bytes))) {
		return kv.NoSpace
	}
	s.admitted += bytes
	return kv.OK
}

// release takes finished requests out of the count, and tells the other shards if that matters to them.
// While the disk has much room it never does, and so they share no word that changes.
func (s *Shard) release(done []*protocol.Request) {
	for _, request := range done {
		s.admitted -= writeBytes(request)
	}
	if s.admitted < s.counted || s.admitted > s.counted && s.admitted-s.counted > s.store.Headroom()/negligiblePart {
		s.instance.driver.admitted.Add(s.admitted - s.counted)
		s.counted = s.admitted
	}
}
