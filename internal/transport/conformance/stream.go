package conformance

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/healkv/heal/internal/transport"
)

const noiseShifts = 1 << 16

var noise = sync.OnceValue(func() []byte {
	data := make([]byte, transport.MaxFrameBytes+noiseShifts)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // it never fails
	return data
})

// stream is a sequence of frames that both ends can compute. It gives each one's size.
type stream func(index int) int

func ofSize(size int) stream { return func(int) int { return size } }

// mixed is mostly small frames, and now and then one at the edge of a buffer.
func mixed(index int) int {
	edges := [...]int{0, 1, 4<<10 - 4, 4<<10 - 5, 8<<10 - 4, 8<<10 - 6, 8 << 10, 128<<10 - 4, 128<<10 + 1, transport.MaxFrameBytes}
	if index%50 == 0 {
		return edges[index/50%len(edges)]
	}
	return index * 7919 % 600
}

func (s stream) frame(index int) []byte { return noise()[index*31%noiseShifts:][:s(index)] }

// send sends frames from up to but not including to, in batches of all sizes, and waits out a full queue.
func (s stream) send(link transport.Link, from, to int) error {
	var batch [][]byte
	for index := from; index < to; index++ {
		batch = append(batch, bytes.Clone(s.frame(index)))
		if index%7 != 0 && index%11 != 0 && index < to-1 {
			continue
		}
		err := link.Send(batch...)
		for ; errors.Is(err, transport.ErrFull); err = link.Send(batch...) {
			time.Sleep(time.Millisecond)
		}
		if err != nil {
			return err
		}
		// Send must have copied whatever it kept.
		for _, frame := range batch {
			clear(frame)
		}
		batch = batch[:0]
	}
	return nil
}

var errWrongFrame = errors.New("wrong frame")

// receive checks frames from up to but not including to.
func (s stream) receive(link transport.Link, from, to int) error {
	frames := make([][]byte, 13)
	for index := from; index < to; {
		n, err := link.Receive(frames[:min(len(frames), to-index)])
		if err != nil {
			return fmt.Errorf("at frame %d: %w", index, err)
		}
		if n == 0 {
			return fmt.Errorf("%w: none, and no error", errWrongFrame)
		}
		for _, frame := range frames[:n] {
			if !bytes.Equal(frame, s.frame(index)) {
				return fmt.Errorf("%w: number %d has %d bytes and should have %d, or differs", errWrongFrame, index, len(frame), s(index))
			}
			index++
		}
	}
	return nil
}

// untilItEnds returns nil if the link ends after any number of correct frames.
func (s stream) untilItEnds(link transport.Link, from int) error {
	if err := s.receive(link, from, 1<<30); errors.Is(err, errWrongFrame) {
		return err
	}
	if _, err := link.Receive(make([][]byte, 1)); err == nil {
		return errors.New("a frame after an error from Receive")
	}
	return nil
}

// sendFails returns nil once the link has given Send a final error.
func sendFails(link transport.Link) error {
	if err := link.Send(); err == nil || errors.Is(err, transport.ErrFull) {
		return errors.New("the link still takes frames")
	}
	return nil
}
