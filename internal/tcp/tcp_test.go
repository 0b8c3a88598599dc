package tcp

import (
	"net"
	"testing"

	"github.com/healkv/heal/internal/transport"
	"github.com/healkv/heal/internal/transport/conformance"
)

var factory = conformance.Factory{
	Open: func(testing.TB) transport.Transport { return New() },
	// With no linger, closing sends a reset.
	Break: func(tb testing.TB, l transport.Link) {
		conn := l.(*link).conn.(*net.TCPConn)
		if err := conn.SetLinger(0); err != nil {
			tb.Error(err)
		}
		_ = conn.Close()
	},
}

func TestConformance(t *testing.T) { conformance.Run(t, factory) }

func TestHotPathAllocatesNothing(t *testing.T) { conformance.RunAllocations(t, factory) }

func BenchmarkLink(b *testing.B) { conformance.Benchmark(b, factory) }

// A CM that stops reading fills the socket, in the middle of a cell as likely as not.
func TestCellsStayAlignedThroughAFullSocket(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = listener.Close() }()
	near, err := net.Dial("tcp", listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	far, err := listener.Accept()
	if err != nil {
		t.Fatal(err)
	}
	if err := near.(*net.TCPConn).SetWriteBuffer(1); err != nil {
		t.Fatal(err)
	}
	b, err := New().Beacon(near)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = b.Close() }()
	p, err := New().Probe(far, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = p.Close() }()

	var want, got transport.Cell
	for i := range want {
		want[i] = byte(i)
	}
	for range 3 {
		for stuck := 0; stuck < 10; {
			if err := b.Publish(&want); err != nil {
				t.Fatal(err)
			}
			if len(b.(*beacon).cells.unsent) > 0 {
				stuck++
			}
		}
		if err := p.Read(&got); err != nil || got != want {
			t.Fatalf("read %x, %v", got, err)
		}
	}
}
