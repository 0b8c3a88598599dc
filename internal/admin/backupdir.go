package admin

import (
	"context"
	"io"
	"path/filepath"
	"time"

	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/store"
)

// SaveBackup writes the last readable value of every key to a backup, and returns what was not readable.
func (s *Stopped) SaveBackup(ctx context.Context, path string, progress func(BackupSummary)) (BackupSummary, DirectoryCheck, error) {
	check := DirectoryCheck{Dir: s.dir}
	summary, err := saveWhole(path, func(file io.Writer) (BackupSummary, error) {
		w := newBackupWriter(file, s.clusterName(), time.Now())
		for _, shard := range s.shards {
			found, err := store.Export(s.options(shard), func(r *kv.Record) error {
				if w.Records%readAheadKeys == 0 {
					progress(w.BackupSummary)
				}
				if err := ctx.Err(); err != nil {
					return err
				}
				return w.add(string(r.Key), r.Value)
			})
			if err != nil {
				return w.BackupSummary, err
			}
			check.Add(found)
		}
		return w.BackupSummary, w.finish()
	})
	return summary, check, err
}

// clusterName is empty for a kept copy that has left its node's directory.
func (s *Stopped) clusterName() string {
	if s.isKept() {
		return store.Stamped(filepath.Join(s.dir, "..", "..")).Cluster
	}
	return s.held[0].Cluster
}
