// Package checksum computes CRC-32C. For a record of a few cache lines the standard
// library spends as long on choosing its method as on the sum.
package checksum

import "hash/crc32"

// From this length on the library wins, by summing three parts at once.
const longBytes = 512

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Update returns the sum of what gave crc, followed by data.
func Update(crc uint32, data []byte) uint32 {
	if hasWords && len(data) < longBytes && len(data)%8 == 4 {
		return words(crc, data)
	}
	return crc32.Update(crc, castagnoli, data)
}
