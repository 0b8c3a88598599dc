package store

import (
	"errors"
	"flag"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/healkv/heal/internal/record"
	"github.com/healkv/heal/pmem"
)

var benchKeys = flag.Int("keys", 100_000, "the size of the store in BenchmarkRestart")

// load writes 128-byte values under 16-byte keys, the way a shard's owner does.
type load struct {
	tb      testing.TB
	s       *Store
	r       record.Record
	found   record.Stored
	batches []time.Duration
	upkeep  []time.Duration
}

func newLoad(tb testing.TB, opts Options) *load {
	return &load{tb: tb, s: mustOpen(tb, opts), r: record.Record{Key: []byte("user000000000000"), Value: make([]byte, 128)}}
}

func (l *load) key(n int) []byte {
	le.PutUint64(l.r.Key[8:], uint64(n))
	return l.r.Key
}

func (l *load) put(n int) {
	l.s.Lookup(l.key(n), &l.found)
	l.r.Timestamp.Version++
	l.s.Append(&l.r, false)
	l.s.Validate(l.r.Key)
}

// run writes count keys in batches, each followed by a flush and a slice of upkeep.
func (l *load) run(count int, key func(i int) int) {
	for i := 0; i < count; {
		start := time.Now()
		for end := min(count, i+64); i < end; i++ {
			l.put(key(i))
		}
		appended := time.Now()
		at := mustFlush(l.tb, l.s)
		flushed := time.Now()
		l.s.Maintain(at)
		l.batches, l.upkeep = append(l.batches, appended.Sub(start)), append(l.upkeep, time.Since(flushed))
	}
}

func quantile(all []time.Duration, q float64) float64 {
	slices.Sort(all)
	return float64(all[int(q*float64(len(all)-1))]) / float64(time.Microsecond)
}

func inOrder(i int) int { return i }

// instant is the emulated medium with no delay to speak of, which leaves the store's own cost.
func instant(tb testing.TB) Options {
	return Options{Dir: tb.TempDir(), Medium: pmem.Emulated, Emulation: pmem.Emulation{BytesPerSecond: 1 << 50}}
}

// BenchmarkWrite is Lookup, Append and Validate, with their share of cleaning and snapshots.
func BenchmarkWrite(b *testing.B) {
	l := newLoad(b, instant(b))
	defer l.s.Close()
	l.run(100_000, inOrder)
	l.batches, l.upkeep = make([]time.Duration, 0, b.N/64+1), make([]time.Duration, 0, b.N/64+1)
	b.ReportAllocs()
	b.ResetTimer()
	l.run(b.N, func(int) int { return rand.IntN(100_000) })
	b.ReportMetric(quantile(l.batches, 0.5)*1000/64, "append-ns")
	b.ReportMetric(quantile(l.upkeep, 0.99), "maintain-p99-µs")
	b.ReportMetric(float64(l.s.Stats().LogBytes)/float64(l.s.Stats().LiveBytes), "log/live")
}

// zipfian draws from YCSB's distribution, with constant 0.99.
func zipfian(keys, count int) []int32 {
	sums := make([]float64, keys)
	sum := 0.0
	for i := range sums {
		sum += math.Pow(float64(i+1), -0.99)
		sums[i] = sum
	}
	scramble := rand.Perm(keys)
	draws := make([]int32, count)
	for i := range draws {
		rank, _ := slices.BinarySearch(sums, rand.Float64()*sum)
		draws[i] = int32(scramble[rank])
	}
	return draws
}

// BenchmarkRead reads batches of zipfian keys. The median batch is what a busy machine disturbs least.
func BenchmarkRead(b *testing.B) {
	l := newLoad(b, instant(b))
	defer l.s.Close()
	l.run(100_000, inOrder)
	draws, value := zipfian(100_000, 1<<20), make([]byte, 0, 128)
	keys := make([][]byte, PrefetchKeys)
	for i := range keys {
		keys[i] = slices.Clone(l.key(0))
	}
	for _, mode := range []string{"plain", "prefetched"} {
		b.Run(mode, func(b *testing.B) {
			const timedReads = 32 * PrefetchKeys
			times := make([]time.Duration, 0, b.N/timedReads+1)
			b.ReportAllocs()
			for i := 0; i < b.N; {
				start := time.Now()
				for end := i + timedReads; i < end; i += len(keys) {
					for k, key := range keys {
						le.PutUint64(key[8:], uint64(draws[(i+k)%len(draws)]))
					}
					pin, _ := l.s.BeginRead()
					if mode == "prefetched" {
						l.s.Prefetch(keys)
					}
					for _, key := range keys {
						if _, state := l.s.Read(key, value); state != Present {
							b.Fatal(state)
						}
					}
					l.s.EndRead(pin)
				}
				times = append(times, time.Since(start))
			}
			b.ReportMetric(quantile(times, 0.5)*1000/timedReads, "median-ns")
		})
	}
}

// BenchmarkFlush makes 8 records durable on the file medium. In turn with that it
// appends as many bytes to a file with write and fdatasync, as Redis does to its AOF.
func BenchmarkFlush(b *testing.B) {
	dir := b.TempDir()
	l := newLoad(b, Options{Dir: dir, Medium: pmem.File})
	defer l.s.Close()
	aof, err := os.Create(filepath.Join(dir, "aof"))
	must(b, err)
	defer aof.Close()
	var ours, theirs []time.Duration
	group := make([]byte, 8*168)
	for i := 0; b.Loop(); i++ {
		start := time.Now()
		for k := range 8 {
			l.put((8*i + k) % 100_000)
		}
		l.s.Maintain(mustFlush(b, l.s))
		middle := time.Now()
		_, err := aof.Write(group)
		must(b, errors.Join(err, unix.Fdatasync(int(aof.Fd()))))
		ours, theirs = append(ours, middle.Sub(start)), append(theirs, time.Since(middle))
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(quantile(ours, 0.5), "p50-µs")
	b.ReportMetric(quantile(ours, 0.99), "p99-µs")
	b.ReportMetric(quantile(theirs, 0.5), "aof-p50-µs")
	b.ReportMetric(quantile(theirs, 0.99), "aof-p99-µs")
}

// BenchmarkBurst creates a store and appends 20 MB at once, as a catch-up does.
func BenchmarkBurst(b *testing.B) {
	for _, medium := range []pmem.Medium{pmem.Emulated, pmem.File} {
		b.Run(string(medium), func(b *testing.B) {
			var opens, bursts []time.Duration
			for b.Loop() {
				opts := Options{Dir: b.TempDir(), Medium: medium}
				start := time.Now()
				l := newLoad(b, opts)
				opened := time.Now()
				for i := 0; l.s.End() < 20e6; i++ {
					l.put(i)
				}
				opens, bursts = append(opens, opened.Sub(start)), append(bursts, time.Since(opened))
				must(b, errors.Join(l.s.Close(), Wipe(opts)))
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(quantile(opens, 0.5)/1000, "create-ms")
			b.ReportMetric(quantile(bursts, 0.5)/1000, "burst-ms")
		})
	}
}

// BenchmarkRestart kills a store of -keys keys under random writes, opens it, and overwrites 10,000 random keys.
func BenchmarkRestart(b *testing.B) {
	opts := instant(b)
	l := newLoad(b, opts)
	l.run(*benchKeys, inOrder)
	stats, fill := l.s.Stats(), l
	random := func(int) int { return rand.IntN(*benchKeys) }
	var opens, writes, loads []time.Duration
	for b.Loop() {
		l.run(50_000+rand.IntN(50_000), random)
		kill(l.s)
		runtime.GC()
		start := time.Now()
		l = newLoad(b, opts)
		opened := time.Now()
		for range 10_000 {
			l.put(random(0))
		}
		written := time.Now()
		for more := true; more; {
			more = l.s.Maintain(0)
		}
		opens, writes, loads = append(opens, opened.Sub(start)), append(writes, written.Sub(opened)), append(loads, time.Since(written))
	}
	must(b, l.s.Close())
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(quantile(opens, 0.5)/1000, "open-ms")
	b.ReportMetric(quantile(writes, 0.5)/1000, "first-writes-ms")
	b.ReportMetric(quantile(loads, 0.5)/1000, "index-load-ms")
	b.ReportMetric(float64(stats.LiveBytes+stats.IndexBytes)/float64(stats.Keys)-16-128, "overhead-B/key")
	b.ReportMetric(quantile(fill.batches, 1), "worst-batch-µs")
	b.ReportMetric(quantile(fill.upkeep, 1), "worst-maintain-µs")
}
