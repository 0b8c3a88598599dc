package rdma

// The node exposes two slots: the CM READs the stamp and WRITEs the grant, and the
// node's CPU handles no message. Neither access is atomic, hence the checksum:
//
//	+----------------+--------------------------+
//	| cell, 56 bytes | XXH3 of the cell, u64 LE |
//	+----------------+--------------------------+
//
// A slot that was never written is all zeros, which fails the check too.

import (
	"encoding/binary"
	"net"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/healkv/heal/cgo"
	"github.com/healkv/heal/internal/transport"
)

const (
	cellBytes   = len(transport.Cell{})
	sealedBytes = cellBytes + 8
	// grantSlots is how many grants may be on their way with no READ to vouch for them.
	grantSlots = 8
)

func sealCell(slot []byte, cell *transport.Cell) {
	copy(slot, cell[:])
	binary.LittleEndian.PutUint64(slot[cellBytes:], xxh3.Hash(cell[:]))
}

// openCell checks a copy, since the slot may change meanwhile. It leaves cell alone if the slot is torn.
func openCell(slot []byte, cell *transport.Cell) bool {
	var sealed [sealedBytes]byte
	copy(sealed[:], slot)
	if xxh3.Hash(sealed[:cellBytes]) != binary.LittleEndian.Uint64(sealed[cellBytes:]) {
		return false
	}
	*cell = transport.Cell(sealed[:cellBytes])
	return true
}

// heartbeatEnd is what a beacon and a probe share.
type heartbeatEnd struct{ *connection }

func (h heartbeatEnd) stop() { h.end(transport.ErrClosed) }

// Close returns once the other end has lost its access.
func (h heartbeatEnd) Close() error {
	h.stop()
	<-h.released
	return nil
}

type beacon struct {
	heartbeatEnd
	stampSlot, grantSlot []byte
	newest               transport.Cell
	granted              bool
}

// Beacon makes conn the node's end of a heartbeat.
func (t *Transport) Beacon(conn net.Conn) (transport.Beacon, error) {
	c, err := t.connect(conn, roleBeacon, cgo.Config{SendDepth: 1, ReceiveDepth: 1, WritableBytes: sealedBytes, ReadableBytes: sealedBytes}, nil)
	if err != nil {
		return nil, err
	}
	_, writable, readable := c.pair.Regions()
	b := &beacon{heartbeatEnd: heartbeatEnd{c}, stampSlot: readable.Bytes, grantSlot: writable.Bytes}
	c.start(b.stop, nil)
	return b, nil
}

func (b *beacon) Publish(stamp *transport.Cell) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.failure == nil {
		sealCell(b.stampSlot, stamp)
	}
	return b.failure
}

func (b *beacon) Grant(grant *transport.Cell) (bool, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.failure != nil {
		return false, b.failure
	}
	b.granted = openCell(b.grantSlot, &b.newest) || b.granted
	if b.granted {
		*grant = b.newest
	}
	return b.granted, nil
}

type probe struct {
	heartbeatEnd
	// local holds the slot that READs fill, and after it the grants on their way.
	local     []byte
	ticker    *time.Ticker
	looked    bool
	unvouched int
	work      [1]cgo.Work
}

// Probe makes conn the CM's end of a heartbeat, which looks at the stamp once in each interval.
func (t *Transport) Probe(conn net.Conn, interval time.Duration) (transport.Probe, error) {
	c, err := t.connect(conn, roleProbe, cgo.Config{SendDepth: grantSlots + 1, ReceiveDepth: 1, LocalBytes: (1 + grantSlots) * sealedBytes}, nil)
	if err != nil {
		return nil, err
	}
	local, _, _ := c.pair.Regions()
	p := &probe{heartbeatEnd: heartbeatEnd{c}, local: local.Bytes, ticker: time.NewTicker(max(interval, 100*time.Microsecond))}
	c.start(p.stop, p.ticker.Stop)
	return p, nil
}

func (p *probe) Read(stamp *transport.Cell) error {
	for {
		if p.looked {
			select {
			case <-p.ticker.C:
			case <-p.released:
			}
		}
		p.looked = true
		if whole, err := p.look(stamp); whole || err != nil {
			return err
		}
	}
}

func (p *probe) look(stamp *transport.Cell) (whole bool, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	// A torn stamp is worth a second READ at once: waiting would cost the node a beat.
	for range 2 {
		p.access(cgo.Work{Op: cgo.Read, Signalled: true}, p.remote.Readable)
		if p.failure != nil {
			return false, p.failure
		}
		p.counters.BytesReceived.Add(uint64(sealedBytes))
		if openCell(p.local, stamp) {
			return true, nil
		}
	}
	return false, nil
}

func (p *probe) Write(grant *transport.Cell) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.failure != nil {
		return p.failure
	}
	p.unvouched++
	offset := p.unvouched * sealedBytes
	sealCell(p.local[offset:], grant)
	p.counters.BytesSent.Add(uint64(sealedBytes))
	p.access(cgo.Work{Op: cgo.Write, Offset: uint32(offset), Signalled: p.unvouched == grantSlots}, p.remote.Writable)
	return p.failure
}

// access, under mu, posts one slot's READ or WRITE, and waits for it if it is signalled.
func (p *probe) access(work cgo.Work, remote window) {
	if p.failure != nil {
		return
	}
	work.Length, work.RemoteAddress, work.RemoteKey = uint32(sealedBytes), remote.Address, remote.Key
	p.work[0] = work
	p.post(p.work[:])
	for work.Signalled && p.failure == nil {
		if done, _ := p.poll(0); len(done) > 0 {
			p.unvouched = 0
			return
		}
	}
}
