package protocol

// A busy core spends its time waiting for memory. So it reads a frame a few messages ahead, and touches
// what they will need in tight loops, in which the cache misses overlap.

import "github.com/healkv/heal/internal/kv"

// parsedMessages is how many of a frame are read before the first is applied.
const parsedMessages = 32

// parse reads the next few messages.
func (c *Core) parse(reader *kv.Reader) []message {
	count := 0
	for ; count < parsedMessages && reader.More(); count++ {
		if count == len(c.parsed) {
			c.parsed = append(c.parsed, message{})
		}
		if c.parsed[count].read(reader) != nil {
			break
		}
	}
	if count > 1 {
		c.lookAhead(c.parsed[:count])
	}
	return c.parsed[:count]
}

func (c *Core) lookAhead(messages []message) {
	var hashes [parsedMessages]uint64
	var entries [parsedMessages]*entry
	for i := range messages {
		switch m := &messages[i]; m.kind {
		case invMessage:
			hashes[i], c.keys = c.hash(m.record.Key), append(c.keys, m.record.Key)
		case valMessage:
			hashes[i], c.validated = c.hash(m.record.Key), append(c.validated, m.record.Key)
		default:
		}
	}
	var touched uint64
	for i := range messages {
		switch slot := int(uint32(messages[i].id)); {
		case messages[i].kind != ackMessage:
			entries[i] = *c.entries.bucket(hashes[i])
		case slot < len(c.writes):
			w := c.writes[slot]
			entries[i], touched = w.entry, touched+w.missingP[0]+uint64(w.started)
		}
	}
	for _, e := range entries[:len(messages)] {
		if e != nil {
			touched += e.hash + uint64(e.since) + uint64(e.turn)
		}
	}
	for i, e := range entries[:len(messages)] {
		if e != nil && messages[i].kind == ackMessage {
			c.validated = append(c.validated, e.key)
		}
	}
	c.touched = touched
	c.log.Prefetch(c.keys)
	c.log.PrefetchValidate(c.validated)
	clear(c.keys)
	clear(c.validated)
	c.keys, c.validated = c.keys[:0], c.validated[:0]
}
