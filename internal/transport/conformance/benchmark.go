package conformance

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/healkv/heal/internal/transport"
)

// Benchmark measures a link's round trip, message rate and bandwidth, with both ends in this process.
func Benchmark(b *testing.B, factory Factory) {
	b.Run("RoundTrip64B", func(b *testing.B) { roundTrip(b, newFixture(b, factory)) })
	b.Run("Rate64B", func(b *testing.B) { rate(b, newFixture(b, factory), transport.Messages, 64, 1) })
	b.Run("Rate64BInBatchesOf32", func(b *testing.B) { rate(b, newFixture(b, factory), transport.Messages, 64, 32) })
	b.Run("Bulk1MiB", func(b *testing.B) { rate(b, newFixture(b, factory), transport.Bulk, 1<<20, 1) })
	b.Run("CatchUp128KiB", func(b *testing.B) { catchUp(b, newFixture(b, factory)) })
}

func roundTrip(b *testing.B, f *fixture) {
	near, far := f.links(transport.Messages)
	go func() {
		for frames := make([][]byte, 1); ; {
			if _, err := far.Receive(frames); err != nil || far.Send(frames...) != nil {
				return
			}
		}
	}()
	out, in := [][]byte{make([]byte, 64)}, make([][]byte, 1)
	times := make([]time.Duration, b.N)
	b.ReportAllocs()
	b.ResetTimer()
	for i := range times {
		start := time.Now()
		err := near.Send(out...)
		if err == nil {
			_, err = near.Receive(in)
		}
		if err != nil {
			b.Fatal(err)
		}
		times[i] = time.Since(start)
	}
	b.StopTimer()
	slices.Sort(times)
	b.ReportMetric(float64(times[b.N/2]), "median-ns")
}

func rate(b *testing.B, f *fixture, class transport.Class, size, batchSize int) {
	near, far := f.links(class)
	batch := slices.Repeat([][]byte{make([]byte, size)}, batchSize)
	b.SetBytes(int64(size))
	b.ReportAllocs()
	b.ResetTimer()
	both(b, func() error {
		for left := b.N; left > 0; {
			switch err := near.Send(batch[:min(left, batchSize)]...); {
			case err == nil:
				left -= batchSize
			case errors.Is(err, transport.ErrFull):
				time.Sleep(100 * time.Microsecond)
			default:
				return err
			}
		}
		return nil
	}, func() error {
		frames := make([][]byte, 1024)
		for left := b.N; left > 0; {
			n, err := far.Receive(frames)
			if err != nil {
				return err
			}
			left -= n
		}
		return nil
	})
	sender, receiver, count := f.a.Stats(), f.b.Stats(), float64(b.N)
	b.ReportMetric(count/b.Elapsed().Seconds(), "frames/s")
	b.ReportMetric(count/float64(sender.Sends), "frames/send")
	b.ReportMetric(float64(sender.CgoCalls+receiver.CgoCalls)/count, "cgo-calls/frame")
	b.ReportMetric(float64(sender.ReceiverNotReady), "not-ready")
}

// catchUp sends as a buddy does: chunks of 128 KiB, no more than eight ahead of the receiver.
func catchUp(b *testing.B, f *fixture) {
	near, far := f.links(transport.Bulk)
	chunk, ahead := make([]byte, 128<<10), make(chan struct{}, 8)
	b.SetBytes(int64(len(chunk)))
	b.ResetTimer()
	both(b, func() error {
		for range b.N {
			ahead <- struct{}{}
			if err := near.Send(chunk); err != nil {
				return err
			}
		}
		return nil
	}, func() error {
		defer func() {
			for len(ahead) > 0 { // after an error, the sender must get to meet it
				<-ahead
			}
		}()
		frames := make([][]byte, 1)
		for range b.N {
			if _, err := far.Receive(frames); err != nil {
				return err
			}
			<-ahead
		}
		return nil
	})
}
