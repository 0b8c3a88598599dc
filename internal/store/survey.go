package store

// A survey reads a store that is not open from end to end, once, and goes on past whatever is wrong
// with it. It changes nothing. Inspect, Export and Salvage begin with one.

import (
	"errors"
	"fmt"
	"hash/maphash"
	"maps"
	"math"
	"slices"

	"github.com/healkv/heal/internal/kv"
)

type survey struct {
	// Store has only its disk and its hash.
	*Store
	Findings
	progress func(bytes int64)

	files []file
	// manifest is zero unless hasManifest. Its first is then the lowest segment's.
	manifest    manifest
	hasManifest bool
	// unfinished is set if a salvage was interrupted.
	unfinished *salvageNote
	// lacksPmem is set if the log's end is in a pmem_dir that was not named.
	lacksPmem bool

	read map[uint64]*segment
	// latest has each key's last readable frame. A removal's ref is invalid.
	latest    map[keyName]ref
	checkSeed maphash.Seed
	// byHash has the last frame that names only a hash, unless a record with that hash follows it.
	byHash   map[uint64]ref
	lastMark []byte
	// next follows the last segment. base is where that would start, unless damage has hidden a length.
	next      uint64
	base      kv.Position
	baseKnown bool
}

// keyName stands for a key, so that a survey holds no keys and never goes back to one.
type keyName struct{ hash, check uint64 }

func (v *survey) nameOf(key []byte) keyName {
	return keyName{v.hash(key), maphash.Bytes(v.checkSeed, key)}
}

// newSurvey creates no directory. The caller abandons it.
func newSurvey(opts Options) (*survey, error) {
	if err := opts.complete(); err != nil {
		return nil, err
	}
	return &survey{
		Store: &Store{opts: opts, disk: existingDisk(opts), hashMask: math.MaxUint64}, progress: func(int64) {},
		read: map[uint64]*segment{}, latest: map[keyName]ref{}, byHash: map[uint64]ref{}, checkSeed: maphash.MakeSeed(),
	}, nil
}

func (v *survey) run() (err error) {
	v.files, err = v.disk.listOurs()
	if err != nil {
		return err
	}
	if !v.hasFile(manifestName) && (v.hasFile(wipingName) || v.neverCreated()) {
		return nil // Open would create a store here
	}
	if err := v.readManifest(); err != nil {
		return err
	}
	if err := v.readLog(); err != nil {
		return err
	}
	if len(v.byHash) > 0 {
		v.takeByHash()
	}
	for _, r := range v.latest {
		if r.present() {
			v.Keys++
		} else if r&refTombstone != 0 {
			v.Tombstones++
		}
	}
	return v.readIndex()
}

func (v *survey) hasFile(kind string) bool {
	return slices.ContainsFunc(v.files, func(f file) bool { return f.kind == kind })
}

func (v *survey) neverCreated() bool {
	return v.disk.guarded((&opener{Store: v.Store, files: v.files}).checkNeverCreated) == nil
}

func (v *survey) readManifest() error {
	d := v.disk
	var m manifest
	err := d.guarded(func() (err error) {
		m, err = d.readManifest()
		return err
	})
	path := d.main.join(manifestName)
	v.unfinished = parseSalvageNote(d.stored.bytes)
	if v.unfinished != nil {
		v.Damage = append(v.Damage, Finding{Extent: Extent{File: path}, What: "a salvage was interrupted", Hit: HitNoRecord})
		m, err = parseManifest(path, v.unfinished.manifest)
	}
	damage, damaged := errors.AsType[*DamageError](err)
	switch {
	case err == nil:
		v.manifest, v.hasManifest, v.seed, v.lastMark = m, true, m.seed, m.mark
		v.hashSeed.Store(m.hashSeed)
		if m.corrected != nil {
			v.Damage = append(v.Damage, findingOf(m.corrected, HitNoRecord))
		}
	case !damaged:
		return err
	case v.unfinished == nil:
		v.Damage = append(v.Damage, findingOf(damage, HitNoRecord))
	}
	return nil
}

// logFiles returns the segments in order. Of one that is in both directories it takes the copy that Open would.
func (v *survey) logFiles() []file {
	segments := slices.DeleteFunc(slices.Clone(v.files), func(f file) bool {
		return f.kind != segmentSuffix || f.number < v.manifest.first || v.unfinished.made(f)
	})
	slices.SortStableFunc(segments, byNumber)
	return slices.CompactFunc(segments, func(a, b file) bool { return a.number == b.number })
}

func (v *survey) readLog() error {
	segments := v.logFiles()
	if !v.hasManifest && len(segments) > 0 {
		v.manifest.first = segments[0].number
	}
	v.next, v.base, v.baseKnown = v.manifest.first, v.manifest.base, v.hasManifest
	goesOn := v.hasManifest
	// tail is the first segment that says that it is not sealed. Only spares follow it.
	var tail *segment
	for _, f := range segments {
		if tail == nil && v.next < f.number {
			v.noteMissing(v.disk.main, f.number)
		}
		g, whole, err := v.readHeader(f)
		if err != nil {
			return err
		}
		if tail != nil && whole && (g.sealed.Load() || g.used > headerBytes) {
			v.Damage = append(v.Damage, findingOf(tail.damage(stateOffset, "the segment is not sealed, but the log goes on after it"), HitUnknown))
			tail, v.baseKnown = nil, false
		}
		v.readFrames(g, whole)
		v.next, goesOn = f.number+1, g.sealed.Load()
		if tail == nil && whole && !goesOn {
			tail = g
		}
	}
	if goesOn {
		v.noteMissing(v.disk.hot, math.MaxUint64>>offsetBits)
	}
	v.lacksPmem = goesOn && v.manifest.pmem && v.disk.hot == v.disk.main && !isKept(v.disk.main.dir)
	return nil
}

// noteMissing is for the segments from the next one until before end.
func (v *survey) noteMissing(p *place, end uint64) {
	path, what := p.numbered(v.next, segmentSuffix), "the file is missing"
	if p.has(path) {
		what = "nothing in the file is readable"
	}
	if more := end - v.next - 1; more > 0 && end < numberLimit {
		what += fmt.Sprintf(", and the %d after it are lost too", more)
	}
	v.Damage = append(v.Damage, Finding{Extent: Extent{File: path}, What: what, Hit: HitUnknown, from: locate(v.next, 0), to: locate(end, 0)})
	v.baseKnown = false
}

// readHeader maps a segment. Unless its header is whole, all of the file may hold frames.
func (v *survey) readHeader(f file) (g *segment, whole bool, err error) {
	m, err := v.disk.mapFile(f.place, f.path, false)
	if err != nil {
		return nil, false, err
	}
	g = &segment{mapping: m, number: f.number, base: v.base}
	v.read[f.number] = g
	var seed uint64
	var sealed bool
	err = v.disk.guarded(func() (err error) {
		seed, g.used, sealed, err = g.readHeader()
		return err
	})
	g.sealed.Store(sealed)
	if damage, ok := errors.AsType[*DamageError](err); ok {
		v.Damage, v.baseKnown = append(v.Damage, findingOf(damage, HitUnknown)), false
		return g, false, nil
	}
	if err == nil && v.hasManifest && seed != v.seed {
		v.Damage = append(v.Damage, findingOf(g.damage(16, "the segment is from another store"), HitUnknown))
	}
	return g, true, err
}

// readFrames takes in the frames of a segment, and notes the stretches between them.
func (v *survey) readFrames(g *segment, whole bool) {
	end, earlier := min(len(g.data), MaxSegmentBytes), len(v.Damage)
	if g.sealed.Load() {
		end = g.used
	}
	// vouched is the position up to which the log is known to have been durable.
	vouched, good, torn := v.manifest.position, headerBytes, 0
	for at := good; at < end; {
		fault := v.disk.guarded(func() error {
			for at < end {
				f := g.frameAt(at)
				if f == nil && at == good && whole && v.endsAt(g, at, vouched) {
					at = end
					break
				}
				if at > good || f == nil {
					f = g.nextFrame(&at, end)
				}
				if f == nil {
					torn = g.tornBytes(good, end)
					break
				}
				v.take(g, at, f)
				if f.shape().kind() == kindMark {
					vouched = max(vouched, kv.Position(f.version()))
				}
				v.noteStretch(g, good, at)
				at += len(f)
				good = at
			}
			return nil
		})
		if fault != nil {
			at = (at + pageBytes) &^ (pageBytes - 1)
			torn = min(at, end) - good
		}
	}
	durable := g.used
	if v.baseKnown && !g.sealed.Load() && vouched > g.base {
		durable = max(durable, g.offset(min(vouched, g.position(MaxSegmentBytes))))
	}
	lostTo := max(durable, good+torn)
	v.noteStretch(g, good, lostTo)
	if !whole {
		header := &v.Damage[earlier-1]
		header.from, header.to = locate(g.number, lostTo), locate(g.number+1, 0)
	} else if !g.sealed.Load() {
		v.excuseTornTail(earlier, durable)
	}
	v.base, v.baseKnown = g.position(max(g.used, headerBytes)), v.baseKnown && g.sealed.Load()
	v.Bytes += int64(good)
	v.progress(int64(len(g.data)))
}

// endsAt reports an end mark that nothing contradicts. Searching the old frames behind it would take seconds.
func (v *survey) endsAt(g *segment, offset int, vouched kv.Position) bool {
	return g.wasRecycled() && !g.sealed.Load() && v.baseKnown && offset >= g.used && g.position(offset) >= vouched &&
		g.tornBytes(offset, len(g.data)) == 0 && !g.markVouches(offset, len(g.data)-offset)
}

// nextFrame moves at on to the next frame before end and returns it, or nil.
func (g *segment) nextFrame(at *int, end int) frame {
	for ; *at+frameHeaderBytes <= end; *at += alignment {
		// Garbage claims a megabyte at every step, and summing each would take hours. No version comes that far.
		if claim := frame(g.data[*at:]); claim.version()>>48 != 0 && claim.shape().frameBytes() > pageBytes {
			continue
		}
		if f := g.frameAt(*at); f != nil {
			return f
		}
	}
	*at = end
	return nil
}

func (v *survey) take(g *segment, offset int, f frame) {
	h := f.shape()
	if h.kind() == kindMark {
		v.lastMark = append(v.lastMark[:0], f.value()...)
		return
	}
	at := refTo(g, offset, h)
	if h.kind() == kindRemoval {
		at = locate(g.number, offset) | refInvalid
	}
	if h.byHash() {
		v.byHash[hashOf(v.idOf(f))] = at
		return
	}
	name := v.nameOf(f.key())
	v.latest[name] = at
	delete(v.byHash, name.hash)
}

// takeByHash hides the records that frames without a key have replaced, and notes the placeholders.
func (v *survey) takeByHash() {
	for name := range v.latest {
		if at, replaced := v.byHash[name.hash]; replaced {
			v.latest[name] = at&^refTombstone | refInvalid
		}
	}
	for _, at := range slices.Sorted(maps.Values(v.byHash)) {
		if at.present() {
			v.Damage = append(v.Damage, Finding{
				Extent: Extent{File: v.read[at.segment()].path(), Offset: int64(at.offset())},
				What:   "a placeholder stands for a record that was damaged", Hit: HitCurrent, Records: 1,
			})
		}
	}
}

// locate is the ref of a place, without flags. Such refs are in the order of the log.
func locate(number uint64, offset int) ref {
	return ref(number<<(offsetBits-1) + uint64(offset&^(alignment-1))>>1)
}

func (v *survey) noteStretch(g *segment, from, to int) {
	if from < to {
		v.Damage = append(v.Damage, Finding{
			Extent: Extent{g.path(), int64(from), int64(to - from)}, What: "records that were durable fail their checksums",
			Hit: HitUnknown, from: locate(g.number, from), to: locate(g.number, to),
		})
	}
}

// excuseTornTail takes the stretches beyond what was durable out of the findings from first on.
func (v *survey) excuseTornTail(first, durable int) {
	for i := first; i < len(v.Damage); i++ {
		if v.Damage[i].Offset < int64(durable) {
			continue
		}
		for _, f := range v.Damage[i:] {
			v.Torn = append(v.Torn, f.Extent)
		}
		v.Damage = v.Damage[:i]
	}
}

// visit goes through the last readable record of each key, in the order of the log.
func (v *survey) visit(each func(*kv.Record) error) error {
	refs := make([]ref, 0, v.Keys+v.Tombstones)
	for _, r := range v.latest {
		if r&refInvalid == 0 {
			refs = append(refs, r)
		}
	}
	v.latest = nil
	slices.Sort(refs)
	return v.disk.guarded(func() error {
		var record kv.Record
		for _, r := range refs {
			g := v.read[r.segment()]
			f := g.frameAt(r.offset())
			if f == nil {
				return g.badFrame(r.offset())
			}
			f.decode(&record)
			if err := each(&record); err != nil {
				return err
			}
		}
		return nil
	})
}
