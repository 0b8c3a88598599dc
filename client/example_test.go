package client_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net"

	"github.com/healkv/heal/client"
	"github.com/healkv/heal/internal/kv/kvtest"
	"github.com/healkv/heal/internal/resp"
	"github.com/rs/zerolog"
)

func Example() {
	ctx := context.Background()
	c, err := client.Dial(ctx, client.Options{Addresses: addresses()})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	switch n, err := c.Add(ctx, "visits", 1); {
	case errors.Is(err, client.ErrOutcomeUnknown):
		fmt.Println("may have been counted, so do not add again")
	case err != nil:
		fmt.Println("not counted:", err)
	default:
		fmt.Println("visit", n)
	}
	// Output: visit 1
}

func ExampleClient_CompareAndSwap() {
	ctx := context.Background()
	c, err := client.Dial(ctx, client.Options{Addresses: addresses()})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	fmt.Println(c.SetIfAbsent(ctx, "owner", []byte("a")))
	fmt.Println(c.CompareAndSwap(ctx, "owner", []byte("a"), []byte("b")))
	fmt.Println(c.CompareAndSwap(ctx, "owner", []byte("a"), []byte("c")))
	fmt.Println(c.Delete(ctx, "owner"))
	// Output:
	// true <nil>
	// true <nil>
	// false <nil>
	// true <nil>
}

func ExampleClient_Do() {
	ctx := context.Background()
	c, err := client.Dial(ctx, client.Options{Addresses: addresses()})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	results := c.Do(ctx, client.Set("stock", []byte("10")), client.Add("stock", -3), client.Get("stock"))
	for _, result := range results {
		if result.Err != nil {
			log.Fatal(result.Err)
		}
	}
	fmt.Println(results[1].Number, string(results[2].Value))
	// Output: 7 7
}

func ExampleScope() {
	ctx := context.Background()
	c, err := client.Dial(ctx, client.Options{Addresses: addresses()})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	scope, err := c.Scope(ctx)
	if err != nil {
		log.Fatal(err)
	}
	defer scope.Close()
	for _, key := range []string{"page:1", "page:2"} {
		if err := scope.Set(ctx, key, []byte("text")); err != nil {
			log.Fatal(err)
		}
	}
	fmt.Println("durable:", scope.Persist(ctx) == nil)
	// Output: durable: true
}

// addresses stands for a cluster's, such as the 127.0.0.1:6381 of "heal dev".
func addresses() []string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	go func() { log.Fatal(resp.NewServer(kvtest.New(), resp.Options{}, zerolog.Nop()).Serve(listener)) }()
	return []string{listener.Addr().String()}
}
