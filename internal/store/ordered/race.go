//go:build race

package ordered

// Race is set if the race detector is built in.
const Race = true
