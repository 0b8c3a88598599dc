//go:build cgo && linux

package cgo

import (
	"strings"
	"testing"
)

// The remedy is to install the library, or in a build without verbs its headers.
func TestMissingLibraryGivesTheRemedy(t *testing.T) {
	for _, library := range []string{"libibverbs-absent.so.1", "libc.so.6"} {
		if err := load(library); err == nil || !strings.Contains(err.Error(), "install") || !strings.Contains(err.Error(), "libibverbs") {
			t.Errorf("%s: %v", library, err)
		}
	}
}
