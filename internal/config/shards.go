package config

import (
	"fmt"
	"runtime"
	"strconv"
	"strings"
)

const (
	// AutoShards leaves the number to the cluster, which chooses it when it is founded.
	AutoShards = 0
	// AutoShardsText stands for it in files, flags and handshakes.
	AutoShardsText = "auto"

	// A shard keeps one core busy, and its clients and its flushes about one more.
	coresPerShard = 2
	// Beyond this, batches get too small and links too many to be a good guess for anyone.
	maxAutoShards = 16
)

// SuggestedShards is what suits the cores that this process may use.
func SuggestedShards() int { return min(max(runtime.GOMAXPROCS(0)/coresPerShard, 1), maxAutoShards) }

// ParseShards reads "auto" or a number.
func ParseShards(text string) (int, error) {
	if strings.EqualFold(text, AutoShardsText) {
		return AutoShards, nil
	}
	count, err := strconv.Atoi(text)
	if err != nil {
		return 0, fmt.Errorf("%q is not a whole number from 1 to %d, nor %q", text, MaxShards, AutoShardsText)
	}
	if err := checkRange(count, 1, MaxShards, strconv.Itoa); err != nil {
		return count, fmt.Errorf("%w, or %q", err, AutoShardsText)
	}
	return count, nil
}

// FormatShards is the inverse of ParseShards.
func FormatShards(count int) string {
	if count == AutoShards {
		return AutoShardsText
	}
	return strconv.Itoa(count)
}

type shardCount struct{ to *int }

func (v shardCount) set(s, _ string) (err error) { *v.to, err = ParseShards(s); return err }

func (v shardCount) check() error {
	_, err := ParseShards(FormatShards(*v.to))
	return err
}

func (v shardCount) encode(string) string {
	if *v.to == AutoShards {
		return quote(AutoShardsText)
	}
	return strconv.Itoa(*v.to)
}
