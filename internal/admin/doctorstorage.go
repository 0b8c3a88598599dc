package admin

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/healkv/heal/internal/config"
	"github.com/healkv/heal/internal/store"
	"github.com/healkv/heal/internal/store/vfs"
	"github.com/healkv/heal/pmem"
)

const daxRemedy = "for persistent memory, make an fsdax namespace with ndctl and mount it with -o dax"

func (r *Report) checkMounts(table string) {
	text, err := os.ReadFile(table)
	if err != nil {
		r.add(Warning, "dax", "cannot list the mounts: %v; give --config and --id to test a node's directory itself", err)
		return
	}
	found := false
	for line := range strings.Lines(string(text)) {
		fields := strings.Fields(line)
		if len(fields) < 4 {
			continue
		}
		if options := strings.Split(fields[3], ","); slices.Contains(options, "dax") || slices.Contains(options, "dax=always") {
			r.add(OK, "dax", "%s is mounted with DAX (%s on %s)", fields[1], fields[2], fields[0])
			found = true
		}
	}
	if !found {
		r.add(Warning, "dax", "no DAX mount, so logs go to ordinary files; %s", daxRemedy)
	}
}

func (r *Report) checkDirectories(medium config.Medium, node config.Node) {
	if node.PmemDir == "" {
		r.checkDirectory("dir", node.Dir, medium, false)
		return
	}
	r.checkDirectory("dir", node.Dir, config.MediumFile, false)
	r.checkDirectory("pmem_dir", node.PmemDir, medium, true)
}

func (r *Report) checkStamp(key, dir string, want store.Identity) {
	if dir == "" {
		return
	}
	if err := store.CheckStamp(dir, want); err != nil {
		r.add(Failure, key, "%v", err)
	}
}

// checkDirectory creates nothing that lasts: for a directory that is missing it tests the nearest parent.
func (r *Report) checkDirectory(key, dir string, medium config.Medium, meantForDAX bool) {
	existing := dir
	info, err := os.Stat(existing)
	for errors.Is(err, fs.ErrNotExist) && existing != filepath.Dir(existing) {
		existing = filepath.Dir(existing)
		info, err = os.Stat(existing)
	}
	if err == nil && !info.IsDir() {
		err = unix.ENOTDIR
	}
	if err == nil {
		err = unix.Access(existing, unix.W_OK|unix.X_OK)
	}
	var volume unix.Statfs_t
	if err == nil {
		err = unix.Statfs(existing, &volume)
	}
	if err != nil {
		r.add(Failure, key, "cannot write in %s: %v; give this user the directory, or change `%s`", existing, err, key)
		return
	}
	switch resolved, err := pmem.Resolve(existing, pmem.Medium(medium)); {
	case err != nil:
		r.add(Failure, key, "%v", err)
	case resolved == pmem.Emulated:
		r.add(Warning, key, `%s is on the emulated medium, which does not survive a loss of power; set medium = "auto" for real data`, dir)
	case volume.Type == unix.TMPFS_MAGIC:
		r.add(Warning, key, "%s is on tmpfs, which a reboot empties; move it to a disk for real data", dir)
	case meantForDAX && resolved != pmem.DAX:
		r.add(Warning, key, "%s is used as ordinary files, without DAX; %s", dir, daxRemedy)
	default:
		r.add(OK, key, "%s: medium %s, %d MiB free", dir, resolved, volume.Bavail*uint64(volume.Bsize)>>20)
	}
}

const (
	mapSubject = "vm.max_map_count"
	// shardMappings allows for a shard's runs, and for the small segments with which it starts.
	shardMappings = 64
	// The index is up to about so many times larger in memory than its snapshot.
	indexOverSnapshot = 3
)

// mapNeed is how many memory mappings a node's stores need.
type mapNeed struct {
	now, whenFull int64
	// diskBytes is what the stores have, and what is free.
	diskBytes int64
}

// checkMappings compares the host's limit with the node's stores, and with all that their disk could hold.
func (r *Report) checkMappings(cfg *config.Config, node config.Node) {
	limit, err := store.ReadMapLimit()
	if err != nil {
		r.add(Warning, mapSubject, "cannot read it: %v; mount /proc, or the node cannot stop short of it", err)
		return
	}
	dir := node.Dir
	space, err := vfs.OS{}.Space(dir)
	for err != nil && dir != filepath.Dir(dir) {
		dir = filepath.Dir(dir)
		space, err = vfs.OS{}.Space(dir)
	}
	r.judgeMappings(limit, likelyShards(cfg), measureStores(cfg, node, space))
}

// measureStores leaves what cannot be read for checkDirectory to tell.
func measureStores(cfg *config.Config, node config.Node, space vfs.Space) mapNeed {
	files, logBytes, runBytes := store.Measure(node.Dir, node.PmemDir)
	index := indexOverSnapshot * runBytes / store.IndexBytesPerMapping
	need := mapNeed{now: files + index, diskBytes: logBytes + runBytes + space.Free}
	segment := min(cfg.SegmentSize, store.SegmentLimit(space.Total, likelyShards(cfg)))
	need.whenFull = need.now + space.Free/segment + shardMappings*int64(likelyShards(cfg))
	if logBytes > 0 {
		// The keys to come are taken to be like those that are there.
		need.whenFull += int64(float64(index) * float64(space.Free) / float64(logBytes))
	}
	return need
}

func (r *Report) judgeMappings(limit int64, shards int, need mapNeed) {
	writable, enough := store.WritableMappings(limit, shards), int64(1<<16)
	for store.WritableMappings(enough, shards) < need.whenFull {
		enough *= 2
	}
	const remedy = "run `sysctl -w vm.max_map_count=%d` and keep that in /etc/sysctl.d, or set a larger segment_size"
	switch {
	case need.now >= writable:
		r.add(Failure, mapSubject, "%d lets the stores have %d memory mappings, and they need %d already, so the node takes no writes; "+remedy,
			limit, writable, need.now, enough)
	case need.whenFull > writable:
		r.add(Warning, mapSubject, "%d lets the stores have %d memory mappings; they need %d now, and about %d to fill the disk's %d GiB; "+remedy,
			limit, writable, need.now, need.whenFull, need.diskBytes>>30, enough)
	default:
		r.add(OK, mapSubject, "%d is enough: the stores need %d memory mappings now, and about %d of the %d allowed on a full disk",
			limit, need.now, need.whenFull, writable)
	}
}

func likelyShards(cfg *config.Config) int { return cmp.Or(cfg.Shards, config.SuggestedShards()) }
