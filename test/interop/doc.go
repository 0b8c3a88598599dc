// Package interop tests heal with real Redis clients at their default settings,
// and compares its replies with a real redis-server's.
//
//	go test -tags interop ./test/interop
//
// It needs Debian's redis-server, redis-tools and python3-redis, and node with
// npm. It fetches ioredis and go-ycsb by itself.
package interop
