package store

import (
	"sync/atomic"

	"github.com/healkv/heal/internal/clock"
)

// Pin is what BeginRead gives and EndRead takes back.
type Pin struct {
	epoch uint64
	lane  *lane
}

// lane counts some of the readers, on cache lines of its own.
type lane struct {
	readers [2]atomic.Int64
	_       [112]byte
}

// pins counts readers by the epoch in which they began, so that those who may
// hold an old mapping drain even while new ones keep coming.
type pins struct {
	_       [64]byte
	epoch   atomic.Uint64
	closed  atomic.Bool
	drained clock.Signal // prods Close
	_       [64]byte
	lanes   [16]lane
}

func (p *pins) held(epoch uint64) bool {
	for i := range p.lanes {
		if p.lanes[i].readers[epoch%2].Load() != 0 {
			return true
		}
	}
	return false
}

// BeginRead keeps the store's memory mapped until EndRead. It never waits, and
// reports false once the store is closed. Hold a pin for a batch, not for ever: it delays freeing space.
func (s *Store) BeginRead() (Pin, bool) { return s.BeginReadAs(0) }

// BeginReadAs is BeginRead for those who come often. Readers with different numbers seldom share a cache line.
func (s *Store) BeginReadAs(reader uint32) (Pin, bool) {
	p := &s.pins
	for {
		pin := Pin{p.epoch.Load(), &p.lanes[reader%uint32(len(p.lanes))]}
		pin.lane.readers[pin.epoch%2].Add(1)
		closed := p.closed.Load()
		if !closed && p.epoch.Load() == pin.epoch {
			return pin, true
		}
		s.EndRead(pin)
		if closed {
			return Pin{}, false
		}
	}
}

// EndRead ends a BeginRead that reported true.
func (s *Store) EndRead(pin Pin) {
	p := &s.pins
	if pin.lane.readers[pin.epoch%2].Add(-1) != 0 {
		return
	}
	if p.closed.Load() {
		p.drained.Raise()
	} else if p.epoch.Load() != pin.epoch {
		s.opts.Wake()
	}
}

// close turns new readers away and waits for the others.
func (p *pins) close() {
	p.closed.Store(true)
	for p.held(0) || p.held(1) {
		<-p.drained
	}
}

// leftover is a mapping that no new reader can reach.
type leftover struct {
	*mapping
	remove bool // its file too
}

// leftovers are those of one epoch.
type leftovers struct {
	files   []leftover
	windows []*window
}

func (l *leftovers) empty() bool { return len(l.files)+len(l.windows) == 0 }

// retired holds leftovers until their readers are gone.
type retired struct {
	waiting   leftovers // for the next epoch
	draining  leftovers // for the readers of the previous one
	releasing int       // jobs
}

func (r *retired) pending() bool { return len(r.waiting.files)+len(r.draining.files)+r.releasing > 0 }

func (s *Store) retire(m *mapping, remove bool) {
	s.retired.waiting.files = append(s.retired.waiting.files, leftover{m, remove})
}

func (s *Store) releaseRetired() {
	r := &s.retired
	for !r.draining.empty() || !r.waiting.empty() {
		if r.draining.empty() {
			r.draining, r.waiting = r.waiting, r.draining
			s.pins.epoch.Add(1)
		}
		if s.pins.held(s.pins.epoch.Load() - 1) {
			return
		}
		s.stage.takeBack(r.draining.windows)
		if len(r.draining.files) > 0 {
			s.startRelease(r.draining.files)
		}
		r.draining = leftovers{windows: r.draining.windows[:0]}
	}
}

func (s *Store) startRelease(batch []leftover) {
	wanted := map[*mapping]bool{}
	for _, l := range batch {
		if l.remove && s.mayRecycle(l.mapping) {
			wanted[l.mapping] = true
		}
	}
	var recycled []*mapping
	s.retired.releasing++
	s.spawn(func() (err error) {
		defer s.freed()
		for i := 0; i < len(batch) && err == nil; i++ {
			done := false
			if m := batch[i].mapping; wanted[m] {
				done, err = s.disk.recycle(m)
			}
			if done {
				recycled = append(recycled, batch[i].mapping)
			} else if err == nil {
				err = s.disk.release(batch[i : i+1])
			}
		}
		return err
	}, func() {
		s.retired.releasing--
		s.recycler.underWay -= len(wanted)
		s.recycler.ready = append(s.recycler.ready, recycled...)
	})
}

func (d *disk) release(batch []leftover) error {
	for _, l := range batch {
		d.unmap(l.mapping)
		if l.remove {
			if err := l.place.remove(l.path()); err != nil {
				return err
			}
		}
	}
	return nil
}
