// Package resptest starts client ports on loopback, for tests.
package resptest

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/healkv/heal/internal/config"
	"github.com/healkv/heal/internal/kv"
	"github.com/healkv/heal/internal/resp"
	"github.com/rs/zerolog"
)

// Server is a running resp.Server.
type Server struct {
	*resp.Server
	Address string
	// Kill cuts every connection off without an answer, as a crash would. It returns once they are closed.
	Kill func()
}

// Start serves backend until the test ends.
func Start(t testing.TB, backend kv.Backend, options resp.Options) *Server {
	t.Helper()
	tcp, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	l := &listener{Listener: tcp}
	s := &Server{Server: resp.NewServer(backend, options, zerolog.Nop()), Address: l.Addr().String(), Kill: l.kill}
	var serving sync.WaitGroup
	serving.Go(func() { _ = s.Serve(l) })
	t.Cleanup(func() {
		l.kill()
		if err := s.Shutdown(context.Background()); err != nil {
			t.Error(err)
		}
		serving.Wait()
	})
	return s
}

type listener struct {
	net.Listener
	mu     sync.Mutex
	killed bool
	conns  []*net.TCPConn
}

func (l *listener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.killed {
		conn.Close()
		return nil, net.ErrClosed
	}
	l.conns = append(l.conns, conn.(*net.TCPConn))
	return conn, nil
}

// kill shuts sockets down, since Close would wait for a command in progress.
func (l *listener) kill() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.killed = true
	l.Close()
	for _, conn := range l.conns {
		_, _ = conn.CloseWrite(), conn.CloseRead()
	}
}

// SelfSigned writes a certificate for 127.0.0.1 and localhost, and its key.
func SelfSigned(t testing.TB) config.TLS {
	t.Helper()
	check := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(err)
	template := &x509.Certificate{
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
		DNSNames: []string{"localhost"}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		IsCA: true, BasicConstraintsValid: true,
	}
	template.Subject.CommonName = "heal test"
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	check(err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	check(err)
	dir := t.TempDir()
	files := config.TLS{CertFile: filepath.Join(dir, "cert.pem"), KeyFile: filepath.Join(dir, "key.pem")}
	check(os.WriteFile(files.CertFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}), 0o600))
	check(os.WriteFile(files.KeyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}), 0o600))
	return files
}
