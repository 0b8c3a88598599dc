//go:build !amd64 || race

package index

const atomicFill = true
