//go:build cgo && linux

package cgo

/*
#cgo CFLAGS: -O2 -Wall
#cgo verbs CFLAGS: -DHEAL_REQUIRE_VERBS
#cgo LDFLAGS: -ldl
#include <stdlib.h>
#include "shim.h"
*/
import "C"

import (
	"fmt"
	"sync"
	"syscall"
	"unsafe"
)

var loadOnce = sync.OnceValue(func() error { return load("libibverbs.so.1") })

// Load finds libibverbs, or says why this process cannot use it.
func Load() error { return loadOnce() }

func load(library string) error {
	if !C.heal_has_verbs() {
		return errNoVerbs
	}
	name := C.CString(library)
	defer C.free(unsafe.Pointer(name))
	if message := C.heal_load(name); message != nil {
		defer C.free(unsafe.Pointer(message))
		return fmt.Errorf("cannot load libibverbs (%s); install libibverbs1 and ibverbs-providers (Debian) or libibverbs (Fedora)",
			C.GoString(message))
	}
	return nil
}

func check(step string, result C.int) error {
	if result < 0 {
		return fmt.Errorf("%s: %w", step, syscall.Errno(-result))
	}
	return nil
}

type device struct{ context unsafe.Pointer }

// Open opens the device of that name.
func Open(name string) (Device, error) {
	if err := Load(); err != nil {
		return nil, err
	}
	text := C.CString(name)
	defer C.free(unsafe.Pointer(text))
	var context unsafe.Pointer
	if err := check("open "+name, C.heal_open(text, &context)); err != nil {
		return nil, err
	}
	return device{context}, nil
}

func (d device) Port(number int) (Port, error) {
	var port C.struct_heal_port
	err := check("query the port", C.heal_query_port(d.context, C.uint8_t(number), &port))
	return Port{Active: bool(port.active), NeedsGlobal: bool(port.needs_global), LID: uint16(port.lid), MTUBytes: int(port.mtu_bytes)}, err
}

func (d device) Close() error { return check("close the device", C.heal_close(d.context)) }
