//go:build !unix

package client

import "net"

// quiet cannot peek here, so a write on a connection that closed while idle ends as unknown.
func quiet(net.Conn) bool { return true }
