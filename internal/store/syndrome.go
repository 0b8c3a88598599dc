package store

// A CRC is linear: the difference between the stored sum and the computed one, the syndrome, depends only
// on the error. So it tells which byte is wrong, if only one is. Wider damage passes for that by chance,
// once in 2^32 times for each explanation that is allowed, and so long data gets fewer.

import (
	"bytes"
	"hash/crc32"
	"math/bits"
	"slices"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/store/cpu"
)

// wrongByteLimit is the length up to which any wrong byte is placed. Beyond it only a flipped bit is.
const wrongByteLimit = 4 << 10

// unstep undoes the CRC's step over a byte of zeros: the top byte tells which entry of the table was used.
var unstep = func() (undo [256]uint32) {
	for i, entry := range crc32.MakeTable(crc32.Castagnoli) {
		undo[entry>>24] = entry<<8 | uint32(i)
	}
	return undo
}()

// correct puts right one wrong byte in data or in sum, its CRC-32C from salt. It changes nothing unless it reports true.
func correct(data, sum []byte, salt uint32) bool {
	type fix struct {
		at   *byte
		mask byte
	}
	var flips, others []fix
	consider := func(at *byte, mask uint32) {
		if bits.OnesCount32(mask) == 1 {
			flips = append(flips, fix{at, byte(mask)})
		} else if len(data) <= wrongByteLimit {
			others = append(others, fix{at, byte(mask)})
		}
	}
	syndrome := le.Uint32(sum) ^ cpu.CRC32C(salt, data)
	if syndrome == 0 {
		return false
	}
	for i := range 4 {
		if syndrome&^(0xff<<(8*i)) == 0 {
			consider(&sum[i], syndrome>>(8*i))
		}
	}
	for i := len(data) - 1; i >= 0; i-- {
		syndrome = syndrome<<8 ^ unstep[syndrome>>24]
		if syndrome <= 0xff {
			consider(&data[i], syndrome)
		}
	}
	if len(flips) == 0 {
		flips = others
	}
	if len(flips) != 1 {
		return false
	}
	*flips[0].at ^= flips[0].mask
	return true
}

// eachVariant calls try with each of the ways in which one byte of b could differ, and leaves b as it was.
func eachVariant(b []byte, try func(at int, mask byte)) {
	for at := range b {
		for mask := byte(1); mask != 0; mask++ {
			b[at] ^= mask
			try(at, mask)
			b[at] ^= mask
		}
	}
}

// plausible reports whether the store could have written a frame of this shape at the start of data.
// It spares most checksums where frames are searched for.
func (h shape) plausible(data []byte) bool {
	const maxReplaced = (frameHeaderBytes+MaxKeyBytes+MaxValueBytes)/alignment + 1
	size := h.frameBytes()
	switch {
	case h.replaced() == 0 || h.replaced() > maxReplaced || h.valueBytes() > MaxValueBytes || size > len(data):
		return false
	case h.kind() == kindMark && (h.keyBytes() != 0 || h.valueBytes() > kv.MaxMarkBytes):
		return false
	case (h.kind() == kindRemoval || h.byHash()) && h.valueBytes() != 0:
		return false
	}
	padding := data[frameHeaderBytes+h.keyBytes()+h.valueBytes() : size]
	return bytes.Equal(padding, zeros[:len(padding)])
}

// identify returns a corrected copy of the bad frame at an offset, which ends by limit, or nil.
// The copy says whose the frame was. Its value is never served.
func (g *segment) identify(offset, limit int) (f frame) {
	// No header is within one byte of zeros, and a lost block has many.
	if limit-offset < frameHeaderBytes || bytes.Equal(g.data[offset:offset+frameHeaderBytes], zeros[:frameHeaderBytes]) {
		return nil
	}
	data, seed := g.data[offset:limit], salt(g.number, offset)
	// A wrong length spoils the syndrome, so that comes first.
	f = correctLength(data, seed)
	size := frame(data).shape().frameBytes()
	if f != nil || size > len(data) {
		return f
	}
	f = bytes.Clone(data[:size])
	if !correct(f[4:], f[:4], seed) || f.shape().frameBytes() != size || !f.shape().plausible(f) {
		return nil
	}
	return f
}

// correctLength returns a corrected copy of the frame that data begins with, if one byte of its lengths is wrong.
// Hundreds of lengths are plausible, of up to a megabyte each, so they share one pass over the data.
func correctLength(data []byte, seed uint32) frame {
	type guess struct {
		header [frameHeaderBytes]byte
		size   int
	}
	var guesses []guess
	header := frame(bytes.Clone(data[:frameHeaderBytes]))
	eachVariant(header[8+keyShift/8:8+replacedShift/8+1], func(int, byte) {
		if h := header.shape(); h.plausible(data) {
			guesses = append(guesses, guess{[frameHeaderBytes]byte(header), h.frameBytes()})
		}
	})
	slices.SortFunc(guesses, func(a, b guess) int { return a.size - b.size })
	summed, sum, factor := frameHeaderBytes, uint32(0), polynomialOne
	for i := range guesses {
		g := &guesses[i]
		sum, factor = cpu.CRC32C(sum, data[summed:g.size]), overBytes(factor, g.size-summed)
		summed = g.size
		if le.Uint32(header) == sum^multiply(cpu.CRC32C(seed, g.header[4:]), factor) {
			return slices.Concat(g.header[:], data[frameHeaderBytes:g.size])
		}
	}
	return nil
}

// polynomialOne is 1 in the CRC's order of bits.
const polynomialOne uint32 = 1 << 31

// multiply multiplies two polynomials, modulo the CRC's.
func multiply(a, b uint32) (product uint32) {
	for ; a != 0; a <<= 1 {
		product ^= b & -(a >> 31)
		b = b>>1 ^ crc32.Castagnoli&-(b&1)
	}
	return product
}

// overBytes returns what a CRC's starting value adds to the sum of n bytes: its product with x to the 8n.
func overBytes(start uint32, n int) uint32 {
	for power := polynomialOne >> 8; n > 0; n >>= 1 {
		if n&1 != 0 {
			start = multiply(start, power)
		}
		power = multiply(power, power)
	}
	return start
}

// badFrameBytes is the size of the bad frame at an offset, or 0 if that does not show at little cost.
// In wide damage, identify would check megabytes for each record.
func (g *segment) badFrameBytes(offset int) int {
	if f := g.identify(offset, min(offset+wrongByteLimit, g.used)); f != nil {
		return len(f)
	}
	data := g.data[offset:g.used]
	h := frame(data).shape()
	if size := h.frameBytes(); h.plausible(data) && (size == len(data) || g.frameAt(offset+size) != nil) {
		return size
	}
	return 0
}

// holeEnd returns the offset of the first good frame after a bad one, or limit.
func (g *segment) holeEnd(offset, limit int) int {
	for at := offset + frameHeaderBytes; at+frameHeaderBytes <= limit; at += alignment {
		if (g.staged(at) != nil || frame(g.data[at:]).shape().plausible(g.data[at:limit])) && g.frameAt(at) != nil {
			return at
		}
	}
	return limit
}
