package recovery

import "slices"

// earlyFrame is a shadow's latest question, which waits for its epoch or for a flush.
type earlyFrame struct {
	sender uint8
	bytes  []byte
}

func (r *Replica) keepEarly(sender uint8, frame []byte) {
	r.early = slices.DeleteFunc(r.early, func(f earlyFrame) bool { return f.sender == sender })
	r.early = append(r.early, earlyFrame{sender, slices.Clone(frame)})
}

// receiveEarly tries the questions again. Those that are still early are kept.
func (r *Replica) receiveEarly() {
	early := r.early
	r.early = nil
	for _, frame := range early {
		_ = r.ReceiveBulk(frame.bytes) // a malformed one is as good as lost
	}
}
