package system

import (
	"context"
	"errors"
	"net"
	"os/exec"
	"strings"

	"github.com/healkv/heal/bench/internal/load"
)

func redisCommand(all []replica, i int) (*exec.Cmd, error) {
	host, port, _ := net.SplitHostPort(all[i].client)
	// By default a primary idles for five seconds before a full copy, which is no part of the work.
	cmd := exec.Command("redis-server", "--bind", host, "--port", port, "--dir", all[i].dir,
		"--appendonly", "yes", "--appendfsync", "always", "--save", "", "--repl-diskless-sync-delay", "0")
	if i > 0 {
		_, primary, _ := net.SplitHostPort(all[0].client)
		cmd.Args = append(cmd.Args, "--replicaof", host, primary)
	}
	return cmd, nil
}

func dialRedis(address string) load.Dialer { return load.RESP{}.Target(address)[0] }

func redisLeads(ctx context.Context, address string) (bool, error) {
	info, err := ask(ctx, address, "INFO replication\r\nQUIT\r\n")
	isPrimary := strings.Contains(info, "role:master")
	if err == nil && !isPrimary && !strings.Contains(info, "master_link_status:up") {
		err = errors.New("it has not reached its primary")
	}
	return isPrimary, err
}
