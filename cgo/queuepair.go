//go:build cgo && linux

package cgo

/*
#cgo nocallback heal_post
#cgo nocallback heal_poll
#include <stdlib.h>
#include "shim.h"
*/
import "C"

import (
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

type queuePair struct {
	c *C.struct_heal_queue_pair
	// channel is the completion channel, in Go's poller: a sleeping Wait holds no thread.
	channel *os.File
	raw     syscall.RawConn
	// settled means that the queue was emptied while armed, so any more will raise an event.
	settled bool
	done    [2 * C.HEAL_MAX_DEPTH]Completion
}

func (d device) NewQueuePair(config Config) (QueuePair, error) {
	if min(config.SendDepth, config.ReceiveDepth) < 1 || max(config.SendDepth, config.ReceiveDepth) > C.HEAL_MAX_DEPTH ||
		min(config.LocalBytes, config.WritableBytes, config.ReadableBytes) < 0 {
		return nil, fmt.Errorf("a queue pair of %+v is out of range", config)
	}
	c := (*C.struct_heal_queue_pair)(C.calloc(1, C.sizeof_struct_heal_queue_pair))
	if c == nil {
		return nil, syscall.ENOMEM
	}
	c.port, c.send_depth, c.receive_depth = C.uint8_t(config.Port), C.uint32_t(config.SendDepth), C.uint32_t(config.ReceiveDepth)
	c.regions[C.HEAL_LOCAL].size = C.size_t(config.LocalBytes)
	c.regions[C.HEAL_WRITABLE].size = C.size_t(config.WritableBytes)
	c.regions[C.HEAL_READABLE].size = C.size_t(config.ReadableBytes)
	q := &queuePair{c: c}
	result := C.heal_create(d.context, c)
	err := check(C.GoString(c.failed_step), result)
	if err == nil {
		err = q.watchChannel()
	}
	if err != nil {
		return nil, errors.Join(err, q.Close())
	}
	return q, nil
}

func (q *queuePair) watchChannel() error {
	// A copy, because both os.File and libibverbs close theirs.
	fd, err := unix.FcntlInt(uintptr(q.c.channel_fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("watch the completion channel: %w", err)
	}
	q.channel = os.NewFile(uintptr(fd), "completion channel")
	q.raw, err = q.channel.SyscallConn()
	return err
}

func (q *queuePair) Number() uint32 { return uint32(q.c.number) }

func (q *queuePair) Regions() (local, writable, readable Region) {
	region := func(index int) Region {
		r := &q.c.regions[index]
		start := unsafe.Pointer(r.bytes)
		return Region{Bytes: unsafe.Slice((*byte)(start), r.size), Address: uint64(uintptr(start)), Key: uint32(r.remote_key)}
	}
	return region(C.HEAL_LOCAL), region(C.HEAL_WRITABLE), region(C.HEAL_READABLE)
}

func (q *queuePair) Connect(path Path) error {
	c := C.struct_heal_path{
		remote_number: C.uint32_t(path.RemoteNumber), remote_sequence: C.uint32_t(path.RemoteSequence),
		local_sequence: C.uint32_t(path.LocalSequence), mtu_bytes: C.uint32_t(path.MTUBytes),
		lid: C.uint16_t(path.LID), global: C.bool(path.Global), gid_index: C.uint8_t(path.GIDIndex),
	}
	for i, b := range path.GID {
		c.gid[i] = C.uint8_t(b)
	}
	return check("connect the queue pair", C.heal_connect(q.c, &c))
}

func (q *queuePair) Post(work []Work) error {
	if len(work) > len(q.c.work) {
		return fmt.Errorf("post %d work requests: %w", len(work), syscall.EINVAL)
	}
	for i, w := range work {
		q.c.work[i] = C.struct_heal_work{
			id: C.uint64_t(w.ID), op: C.uint8_t(w.Op), signalled: C.bool(w.Signalled),
			offset: C.uint32_t(w.Offset), length: C.uint32_t(w.Length), immediate: C.uint32_t(w.Immediate),
			remote_key: C.uint32_t(w.RemoteKey), remote_address: C.uint64_t(w.RemoteAddress),
		}
	}
	return check("post work", C.heal_post(q.c, C.int(len(work))))
}

func (q *queuePair) Wait(spin time.Duration) ([]Completion, error) {
	if spin != 0 || !q.settled {
		return q.poll(false, spin)
	}
	err := q.raw.Read(readable)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return nil, q.channel.SetReadDeadline(time.Time{})
	}
	if err != nil {
		return nil, err
	}
	return q.poll(true, 0)
}

// readable asks the kernel, since Go's poller forgets an event that came before the wait began.
func readable(fd uintptr) bool {
	request, now := unix.PollFd{Fd: int32(fd), Events: unix.POLLIN}, unix.Timespec{}
	n, _, errno := syscall.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&request)), 1, uintptr(unsafe.Pointer(&now)), 0, 0, 0)
	return errno != 0 || n > 0
}

func (q *queuePair) Poll() ([]Completion, error) { return q.poll(false, 0) }

func (q *queuePair) poll(event bool, spin time.Duration) ([]Completion, error) {
	count := C.heal_poll(q.c, C.bool(event), C.int64_t(spin))
	if err := check("poll for completions", count); err != nil {
		return nil, err
	}
	q.settled = bool(q.c.armed) && int(count) < len(q.done)
	for i := range int(count) {
		c := &q.c.done[i]
		if c.status != 0 {
			return q.done[:i], completionError(c)
		}
		q.done[i] = Completion{ID: uint64(c.id), Received: bool(c.received), Length: uint32(c.length), Immediate: uint32(c.immediate)}
	}
	return q.done[:count], nil
}

func completionError(c *C.struct_heal_completion) error {
	text := C.GoString(C.heal_status_text(c.status))
	if c.unanswered {
		text += "; the peer is gone or the fabric does not reach it (if this repeats, run 'heal doctor' on both hosts)"
	}
	return fmt.Errorf("the queue pair failed: %s", text)
}

func (q *queuePair) Interrupt() {
	_ = q.channel.SetReadDeadline(time.Unix(1, 0)) // fails only after Close
}

func (q *queuePair) Abort() error { return check("abort the queue pair", C.heal_abort(q.c)) }

func (q *queuePair) Close() error {
	if q.c == nil {
		return nil
	}
	var err error
	if q.channel != nil {
		err = q.channel.Close()
	}
	err = errors.Join(err, check("destroy the queue pair", C.heal_destroy(q.c)))
	C.free(unsafe.Pointer(q.c))
	q.c = nil
	return err
}
