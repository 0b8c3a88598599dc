package peer

// With shards = "auto", a node whose directory is new does not know the number, and neither does a CM
// before the cluster is founded. Such a process says "auto" in its hello, which agrees with any number.

import (
	"context"
	"maps"
	"strings"

	"github.com/healkv/heal/internal/config"
	"github.com/healkv/heal/internal/transport"
	"github.com/healkv/heal/rdma"
)

const shardsSetting = "shards"

// Shards is the number that the process goes by, or config.AutoShards.
func (h Hello) Shards() int {
	count, err := config.ParseShards(h.Settings[shardsSetting])
	if err != nil {
		return config.AutoShards
	}
	return count
}

// WithShards returns the hello of a process that goes by that number.
func (h Hello) WithShards(count int) Hello {
	h.Settings = maps.Clone(h.Settings)
	h.Settings[shardsSetting] = config.FormatShards(count)
	return h
}

func (h Hello) anyShards() bool { return h.Settings[shardsSetting] == config.AutoShardsText }

// OverShards reports whether a refusal, which crosses the wire as text, names the number of shards.
func OverShards(refusal error) bool { return strings.Contains(refusal.Error(), shardsSetting+" is ") }

// ShardsAnswer is a CM's reply to a hello with OfferedShards.
type ShardsAnswer struct {
	// Shards is 0 while the CM cannot say, and Waiting then says why.
	Shards  int    `json:"shards"`
	Waiting string `json:"waiting"`
}

// AskShards asks the CM at address for its cluster's number of shards, and offers one in case it has none yet.
func (e Endpoint) AskShards(ctx context.Context, address string, hello Hello, offered int) (ShardsAnswer, error) {
	hello.Purpose, hello.OfferedShards = Admin, offered
	conn, err := e.Dial(ctx, address, hello)
	if err != nil {
		return ShardsAnswer{}, err
	}
	link, err := conn.Link()
	if err != nil {
		return ShardsAnswer{}, err
	}
	defer transport.Hangup(link)
	// A CM of the first release says no more than this.
	if count := conn.Remote.Shards(); count != config.AutoShards {
		return ShardsAnswer{Shards: count}, nil
	}
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	defer context.AfterFunc(ctx, func() { _ = link.Close() })()
	return Channel[struct{}, ShardsAnswer]{link}.Get()
}

// SuggestedShards is config.SuggestedShards, or fewer if their links could not be pinned twice over.
func SuggestedShards(peers int, overRDMA bool) int {
	count := config.SuggestedShards()
	for ; overRDMA && count > 1; count-- {
		if need, limit := rdma.LockedMemory(peers, count); need <= limit/2 {
			break
		}
	}
	return count
}
