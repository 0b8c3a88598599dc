package node

// An empty file, shard-N.salvaged, marks a salvaged store until that has been repaired from a
// peer, or an operator has restarted the cluster from it.

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/rs/zerolog"

	"github.com/healkv/heal/internal/config"
	"github.com/healkv/heal/internal/store"
	"github.com/healkv/heal/internal/store/vfs"
)

// Salvage rewrites a stopped node's stores from all that is still readable. It tells what it has found in each before it changes that.
func Salvage(cfg *config.Config, id int, log zerolog.Logger, tell func(store.Findings)) ([]store.SalvageReport, error) {
	self, err := cfg.Node(id)
	if err != nil {
		return nil, err
	}
	if _, err := os.Stat(self.Dir); err != nil {
		return nil, fmt.Errorf("nothing to salvage: %w; check `dir` and --id", err)
	}
	s, err := lockStorage(cfg, self, log)
	if err != nil {
		return nil, err
	}
	defer s.close()
	if s.dir.Shards() == config.AutoShards {
		return nil, fmt.Errorf("%s has never had a shard, so there is nothing to salvage: start the node", self.Dir)
	}
	s.openShards(cfg, s.dir.Shards())
	var reports []store.SalvageReport
	for _, d := range s.disks {
		if err := store.WriteFile(d.salvageNote(), nil); err != nil {
			return reports, err
		}
		report, err := store.SalvageAfter(d.options, tell)
		if err != nil && report.Kept == "" && !d.salvaged {
			// Nothing was replaced, so the store is as complete as it was.
			err = errors.Join(err, os.Remove(d.salvageNote()))
		}
		if err != nil {
			return reports, err
		}
		reports = append(reports, report)
	}
	return reports, nil
}

// Salvage implements replica.Disk.
func (d *disk) Salvage() error {
	err := d.salvage()
	if !store.IsDiskFull(err) {
		return err
	}
	if !errors.Is(err, store.ErrNoSpace) {
		err = fmt.Errorf("%w: %w", store.ErrNoSpace, err)
	}
	return fmt.Errorf("%s is damaged, and its salvage needs room for the live data beside the old files; "+
		"a full copy from the peers into an empty directory needs less: %w", d.options.Dir, err)
}

func (d *disk) salvage() error {
	if err := d.storage.checkDirectories(); err != nil {
		return err
	}
	if err := d.storage.reserve.Borrow(func() error { return store.WriteFile(d.salvageNote(), nil) }); err != nil {
		return err
	}
	d.salvaged = true
	report, err := store.Salvage(d.options)
	if err != nil {
		return err
	}
	d.log.Warn().Str("kept", report.Kept).Msg("salvaged what is readable of the store, and kept its old files; the rest comes from a peer")
	return nil
}

func (d *disk) salvageNote() string { return d.options.Dir + ".salvaged" }

func (d *disk) readSalvageNote() {
	_, err := os.Stat(d.salvageNote())
	d.salvaged = !errors.Is(err, fs.ErrNotExist)
}

func (d *disk) Salvaged() bool { return d.salvaged }

func (d *disk) DropSalvageNote() error {
	if !d.salvaged {
		return nil
	}
	if err := os.Remove(d.salvageNote()); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	d.salvaged = false
	return vfs.OS{}.SyncDir(filepath.Dir(d.salvageNote()))
}
