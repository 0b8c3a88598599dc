// Package node is the server: it hosts the driver (package replica) on real clocks, links, disks
// and goroutines. It decides when things run, and never what they do.
//
// # Who owns what
//
// The aim is that a request wakes as few goroutines as it can, and that nothing which
// hangs can keep the heartbeat, INFO or a local read waiting.
//
// A shard has no goroutine between its input and its cores. Whoever brings input takes
// shard.mutex and runs the step itself, for all that has queued up:
//
//	a client's goroutine    brings requests (shard.Submit), and then waits in session.Do
//	a link's goroutine      brings frames (shard.receive); there are two links for each shard and peer
//	the flusher             brings the end of a flush, which it has waited for outside the lock
//	the timer               brings a deadline, the store's wish for upkeep, or requests whose client found the shard busy
//	the main loop           brings a membership (shard.Install)
//
// On verbs, a busy link's goroutine takes over from the clients and the other links (poll.go).
//
// So shard.mutex guards the replica.Shard, its cores and the writing side of its store. It can be held
// for long, by a disk that hangs under a mapping. Two small locks keep that from spreading.
// shard.inboxMutex lets clients add requests while a step runs, which is all the batching that there is.
// shard.summaryMutex guards a copy of the shard's state, which is all that other goroutines look at.
//
// A read of a valid key takes no lock at all. The client's goroutine reads the store under a pin,
// and then the lease, which is one atomic word.
//
// instance.mutex guards the replica.Instance and the connections to the CMs. It is taken by the main
// loop (instance.run), the heartbeat, one goroutine for each CM, and Info. Nobody waits for a disk
// or a step while holding it, or a slow shard would cost the node its lease. That is why the main
// loop lets go of it around Enter, and why the loader, which opens the stores while links are
// being made, takes it only to say that it is done.
//
// mesh.mutex guards the table of peers. A link itself is an atomic pointer, so a step sends without it.
//
// shard.pollMutex comes before a link's receiving, and that before shard.mutex, unless it is only tried.
// shard.mutex comes before inboxMutex and summaryMutex, and instance.mutex and counters.mutex before summaryMutex.
// No other two are ever held together.
//
// The node's own goroutine (Node.run) runs the main loop of one instance after another, and owns the stores in between.
//
// A step is never ended by a defer, nor an instance closed by one: after a broken invariant, no effect may be carried out.
package node
