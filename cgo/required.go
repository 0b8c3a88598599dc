//go:build !(cgo && linux) && verbs

package cgo

// This stops the build, with the reason in the compiler's message.
const _ int = "the verbs build tag needs Linux, a C compiler and CGO_ENABLED=1"
