package peer

// Every message of the handshake, little-endian:
//
//	+--------+-------------+---------+------------+------+
//	| "HEAL" | version u16 | kind u8 | length u16 | body |
//	+--------+-------------+---------+------------+------+
//
//	dialler                        listener
//	greeting (JSON)            ->
//	                           <-  greeting
//	proof, if there is a secret ->
//	                           <-  proof
//	                           <-  accept
//	accept                     ->
//
// A refusal, whose body is text, may take the place of any of them. The header
// and the refusal keep their form in every version, so that any two can part clearly.

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"unicode"
)

// Version is that of the peer protocol: this handshake, and the transports' formats.
const Version = 1

const (
	magic        = "HEAL"
	headerBytes  = 9
	maxBodyBytes = 8 << 10
	nonceBytes   = 32
)

type kind uint8

const (
	kindRefusal kind = iota
	kindGreeting
	kindProof
	kindAccept
)

type greeting struct {
	Hello
	Nonce     []byte `json:"nonce"`
	HasSecret bool   `json:"has_secret"`
	Transport string `json:"transport"`
	Required  bool   `json:"required"`
	// Packs is set by all but the first release, which knows only transport.SlottedMessages.
	Packs bool `json:"packs,omitempty"`

	raw []byte // the message as it travelled, which the proofs cover
}

func encode(k kind, body []byte) []byte {
	message := binary.LittleEndian.AppendUint16([]byte(magic), Version)
	message = binary.LittleEndian.AppendUint16(append(message, byte(k)), uint16(len(body)))
	return append(message, body...)
}

func writeMessage(w io.Writer, k kind, body []byte) error {
	_, err := w.Write(encode(k, body))
	return err
}

// readMessage returns the bytes that it read, header included, even with an error.
func readMessage(r io.Reader, want kind) ([]byte, error) {
	raw := make([]byte, headerBytes)
	if n, err := io.ReadFull(r, raw[:len(magic)]); err != nil {
		return raw[:n], err
	}
	if start := raw[:len(magic)]; string(start) != magic {
		return start, refusef("one end sent %q, which is not heal's peer protocol; "+
			"check that clients use a client address, and nodes and CMs a peer address", start)
	}
	if n, err := io.ReadFull(r, raw[len(magic):]); err != nil {
		return raw[:len(magic)+n], err
	}
	version, got, size := binary.LittleEndian.Uint16(raw[4:]), kind(raw[6]), int(binary.LittleEndian.Uint16(raw[7:]))
	if version != Version && got != kindRefusal {
		return raw, refusef("one end speaks version %d of the peer protocol and the other version %d; upgrade the older heal", version, Version)
	}
	if size > maxBodyBytes {
		return raw, refusef("a handshake message of %d bytes is above the limit of %d", size, maxBodyBytes)
	}
	raw = append(raw, make([]byte, size)...)
	if n, err := io.ReadFull(r, raw[headerBytes:]); err != nil {
		return raw[:headerBytes+n], err
	}
	switch got {
	case want:
		return raw, nil
	case kindRefusal:
		return raw, &RefusedError{Reason: printable(string(raw[headerBytes:]))}
	}
	return raw, refusef("handshake message of kind %d where kind %d belongs", got, want)
}

// printable keeps a stranger's text from forging log lines or steering a terminal.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return unicode.ReplacementChar
	}, text)
}

func (g *greeting) send(w io.Writer) error {
	body, err := json.Marshal(g)
	if err != nil {
		return err
	}
	if len(body) > maxBodyBytes {
		return fmt.Errorf("the cluster's name and settings take %d bytes, above the limit of %d", len(body), maxBodyBytes)
	}
	g.raw = encode(kindGreeting, body)
	_, err = w.Write(g.raw)
	return err
}

func readGreeting(r io.Reader) (greeting, error) {
	raw, err := readMessage(r, kindGreeting)
	g := greeting{raw: raw}
	if err != nil {
		return g, err
	}
	if err := json.Unmarshal(raw[headerBytes:], &g); err != nil {
		return greeting{raw: raw}, refusef("malformed hello: %s", printable(err.Error()))
	}
	if len(g.Nonce) != nonceBytes || g.Role < RoleNode || g.Role > RoleAdmin || g.Purpose > Companion {
		return greeting{raw: raw}, refusef("malformed hello: %s, %s, a nonce of %d bytes", g.Role, g.Purpose, len(g.Nonce))
	}
	return g, nil
}
