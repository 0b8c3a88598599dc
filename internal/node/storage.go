package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/rs/zerolog"

	"github.com/healkv/heal/internal/clock"
	"github.com/healkv/heal/internal/config"
	"github.com/healkv/heal/internal/store"
	"github.com/healkv/heal/pmem"
)

// unlimitedBandwidth stands for a configured 0, which to package pmem means its default.
const unlimitedBandwidth = 1 << 60

// storage is the node's directories and its shards' disks.
type storage struct {
	dir, pmemDir *store.Dir
	disks        []*disk
	medium       atomic.Pointer[pmem.Medium]
	log          zerolog.Logger
	stopWatch    func()
	kept         keptCopies
	room
}

func lockStorage(cfg *config.Config, self config.Node, log zerolog.Logger) (*storage, error) {
	identity := store.Identity{Cluster: cfg.Name, Role: "node", ID: self.ID, Shards: cfg.Shards}
	dir, err := store.OpenDir(self.Dir, identity)
	if err != nil {
		return nil, err
	}
	s := &storage{dir: dir, log: log, stopWatch: func() {}}
	if self.PmemDir != "" {
		identity.Role = "pmem"
		s.pmemDir, err = store.OpenDir(self.PmemDir, identity)
		if err != nil {
			return nil, errors.Join(err, dir.Close())
		}
	}
	for _, d := range s.directories() {
		if d.Corrected() {
			log.Warn().Str("file", filepath.Join(d.Path(), store.StampName)).Msg("corrected a damaged byte by its checksum")
		}
	}
	count := cmp.Or(cfg.Shards, s.dir.Shards())
	if s.pmemDir != nil {
		count = cmp.Or(count, s.pmemDir.Shards())
	}
	s.room = newRoom(s.dir, s.pmemDir, max(count, 1))
	err = s.pairDirectories()
	if err == nil && count != config.AutoShards {
		err = s.stampShards(count)
	}
	if err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

// stampShards comes before any shard has a file.
func (s *storage) stampShards(count int) error {
	for _, dir := range s.directories() {
		if err := s.reserveOf(dir).Borrow(func() error { return dir.SetShards(count) }); err != nil {
			return err
		}
	}
	return nil
}

// openShards makes the disks, and starts watching them.
func (s *storage) openShards(cfg *config.Config, count int) {
	dir, log := s.dir, s.log
	s.room = newRoom(s.dir, s.pmemDir, count)
	for i := range count {
		d := &disk{storage: s, log: log.With().Int("shard", i).Logger(), work: clock.NewSignal()}
		d.options = store.Options{
			Dir: dir.ShardDir(i), Medium: pmem.Medium(cfg.Medium), SegmentBytes: int(cfg.SegmentSize), Wake: d.work.Raise,
			HashSeed: store.HashSeed(dir.ClusterID()), Reserve: s.reserve, PmemReserve: s.pmemReserve, Mappings: s.mappings,
			Emulation: pmem.Emulation{Latency: cfg.Emulated.Latency, BytesPerSecond: cmp.Or(cfg.Emulated.Bandwidth, unlimitedBandwidth)},
		}
		if s.pmemDir != nil {
			d.options.PmemDir = s.pmemDir.ShardDir(i)
		}
		d.readSalvageNote()
		s.disks = append(s.disks, d)
	}
	ctx, cancel := context.WithCancel(context.Background())
	var watching sync.WaitGroup
	watching.Go(func() { s.watch(ctx) })
	s.stopWatch = func() {
		cancel()
		watching.Wait()
	}
}

// orphanNote is left in pmem_dir by a node that saw dir go. Without it, an empty dir is more likely a disk that is not mounted.
func (s *storage) orphanNote() string { return filepath.Join(s.pmemDir.Path(), "heal.dir-lost") }

// pairDirectories refuses a pmem_dir that does not belong with dir.
func (s *storage) pairDirectories() error {
	if s.pmemDir == nil {
		return nil
	}
	ours, its := s.dir.ClusterID(), s.pmemDir.ClusterID()
	_, err := os.Stat(s.orphanNote())
	orphaned := err == nil
	if its != ours && its != [16]byte{} && (!orphaned || ours != [16]byte{}) {
		return fmt.Errorf("pmem_dir %s holds data of cluster %x, which dir %s does not: "+
			"point both at their old places, or empty both to get a full copy", s.pmemDir.Path(), its, s.dir.Path())
	}
	if !orphaned {
		return nil
	}
	if err := s.stamp(cmp.Or(its, ours)); err != nil {
		return err
	}
	return os.Remove(s.orphanNote())
}

func (s *storage) directories() []*store.Dir {
	if s.pmemDir == nil {
		return []*store.Dir{s.dir}
	}
	return []*store.Dir{s.dir, s.pmemDir}
}

// stamp ties the directories to a cluster, before anything of it is written there.
func (s *storage) stamp(cluster [16]byte) error {
	for _, dir := range s.directories() {
		if dir.ClusterID() != cluster {
			if err := s.reserveOf(dir).Borrow(func() error { return dir.SetClusterID(cluster) }); err != nil {
				return err
			}
		}
	}
	return nil
}

// close follows that of the stores.
func (s *storage) close() {
	s.stopWatch()
	// The next start would refuse files that have no stamp.
	for _, dir := range s.directories() {
		if dir.Check() != nil {
			_ = dir.RestoreStamp()
		}
	}
	if s.pmemDir != nil {
		if errors.Is(s.dir.Check(), store.ErrDirGone) && s.pmemDir.Check() == nil {
			_ = store.WriteFile(s.orphanNote(), nil) // or else the next start says what to do
		}
		_ = s.pmemDir.Close()
	}
	_ = s.dir.Close()
}
