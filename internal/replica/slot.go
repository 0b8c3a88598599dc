package replica

import "bytes"

// hashSlots is Redis Cluster's number of slots.
const hashSlots = 16384

// crc16Tables are for CRC-16/XMODEM, by which Redis Cluster finds a key's slot. Table n has
// the sum of each byte followed by n zeros, so that eight bytes need not wait for each other.
var crc16Tables = func() (tables [8][256]uint16) {
	for i := range 256 {
		crc := uint16(i) << 8
		for n := range tables {
			for range 8 {
				crc = crc<<1 ^ 0x1021*(crc>>15)
			}
			tables[n][i] = crc
		}
	}
	return tables
}()

// hashSlot hashes the key, or only its tag if it has one: text between the first { and the next }.
func hashSlot(key []byte) int {
	if open := bytes.IndexByte(key, '{'); open >= 0 {
		rest := key[open+1:]
		if end := bytes.IndexByte(rest, '}'); end > 0 {
			key = rest[:end]
		}
	}
	var crc uint16
	t := &crc16Tables
	for ; len(key) >= 8; key = key[8:] {
		crc = t[5][key[2]] ^ t[4][key[3]] ^ t[3][key[4]] ^ t[2][key[5]] ^ t[1][key[6]] ^ t[0][key[7]] ^
			t[7][key[0]^byte(crc>>8)] ^ t[6][key[1]^byte(crc)]
	}
	for _, b := range key {
		crc = crc<<8 ^ t[0][byte(crc>>8)^b]
	}
	return int(crc % hashSlots)
}

// ShardOf gives each shard one range of slots. It is part of the stored format.
func ShardOf(key []byte, shards int) uint8 {
	if shards == 1 {
		return 0
	}
	return uint8(hashSlot(key) * shards / hashSlots)
}
