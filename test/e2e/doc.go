// Package e2e tests heal as its operators meet it: real processes, signals, files and sockets.
//
//	go test ./test/e2e                 needs only Go
//	go test -tags system ./test/e2e    adds what needs etcd, user namespaces or seccomp notifications
//	hack/test-rdma ./test/e2e          over verbs, on DAX
//
// HEAL_TEST_REJOINS sets how many rejoins the leak tests make.
package e2e
