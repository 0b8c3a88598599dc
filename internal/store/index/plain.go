//go:build amd64 && !race

package index

// atomicFill is off where plain stores become visible in program order.
const atomicFill = false
