package client

import (
	"bufio"
	"bytes"
	"testing"
)

func FuzzReadReply(f *testing.F) {
	for _, seed := range []string{"+OK\r\n", "$-1\r\n", "$2\r\nab\r\n", "*2\r\n$1\r\n0\r\n*1\r\n:5\r\n", "$99999999999\r\n", "HTTP/1.1 400\r\n"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		r, err := readReply(bufio.NewReader(bytes.NewReader(input)), 0)
		if err == nil && (r.kind != input[0] || !bytes.Contains(input, r.text) || len(r.items) > len(input)) {
			t.Errorf("%q gives %+v", input, r)
		}
	})
}
