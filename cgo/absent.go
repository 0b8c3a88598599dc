//go:build !(cgo && linux) && !verbs

package cgo

// Load reports that this build has no verbs.
func Load() error { return errNoVerbs }

// Open reports that this build has no verbs.
func Open(string) (Device, error) { return nil, errNoVerbs }
