package recovery

import (
	"bytes"
	"encoding/binary"

	"github.com/zeebo/xxh3"
)

// keySet holds keys once each, in the order of their arrival, in two flat slices
// that the collector need not scan. A cursor is an offset into keys.
type keySet struct {
	seed uint64
	// keys is length(2) bytes, for each key.
	keys []byte
	// slots is an open-addressed table of 24 bits of hash above a cursor plus one.
	slots []uint64
	count int
}

const cursorMask = 1<<40 - 1

// at returns the key at cursor, and the next cursor.
func (s *keySet) at(cursor uint64) ([]byte, uint64) {
	end := cursor + 2 + uint64(binary.LittleEndian.Uint16(s.keys[cursor:]))
	return s.keys[cursor+2 : end], end
}

// holdsAt reports whether a cursor from another node can be read without leaving the set.
func (s *keySet) holdsAt(cursor uint64) bool {
	return cursor+2 > cursor && cursor+2 <= s.end() && cursor+2+uint64(binary.LittleEndian.Uint16(s.keys[cursor:])) <= s.end()
}

func (s *keySet) end() uint64 { return uint64(len(s.keys)) }

func (s *keySet) bytes() int64 { return int64(len(s.keys) + 8*len(s.slots)) }

// probe returns the key's slot or the free one where it belongs, and the key's tag.
func (s *keySet) probe(key []byte) (*uint64, uint64) {
	hash := xxh3.HashSeed(key, s.seed)
	tag, mask := hash&^cursorMask, uint64(len(s.slots)-1)
	for i := hash & mask; ; i = (i + 1) & mask {
		slot := &s.slots[i]
		if *slot == 0 {
			return slot, tag
		}
		if *slot&^cursorMask == tag {
			if held, _ := s.at(*slot&cursorMask - 1); bytes.Equal(held, key) {
				return slot, tag
			}
		}
	}
}

func (s *keySet) has(key []byte) bool {
	if s.count == 0 {
		return false
	}
	slot, _ := s.probe(key)
	return *slot != 0
}

func (s *keySet) add(key []byte) {
	if 4*s.count >= 3*len(s.slots) {
		s.grow()
	}
	if slot, tag := s.probe(key); *slot == 0 {
		*slot = tag | (s.end() + 1)
		s.keys = append(binary.LittleEndian.AppendUint16(s.keys, uint16(len(key))), key...)
		s.count++
	}
}

func (s *keySet) grow() {
	s.slots = make([]uint64, max(4, 2*len(s.slots)))
	for cursor := uint64(0); cursor < s.end(); {
		key, next := s.at(cursor)
		slot, tag := s.probe(key)
		*slot, cursor = tag|(cursor+1), next
	}
}
