//go:build !amd64

package pmem

const canFlushLines = false

func persist([]byte, int, int) { panic("pmem: a DAX region exists though mapDAX refuses this CPU") }
