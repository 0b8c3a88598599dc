package store

// The stamp is text, so that an operator can read it:
//
//	heal directory format 1
//	cluster "demo"
//	role "node"
//	id 1
//	shards 1                                       or 0, while it is not known or concerns no file
//	cluster-id 00000000000000000000000000000000
//	crc32c 1a2b3c4d                                of all the lines above

import (
	"bytes"
	"fmt"

	"github.com/healkv/heal/internal/store/cpu"
)

// StampName is the file that says whose a directory is.
const StampName = "IDENTITY"

const (
	stampFormat = 1
	formatLine  = "heal directory format %d\n"
	stampFields = "cluster %q\nrole %q\nid %d\nshards %d\ncluster-id %x\n"
)

type stamp struct {
	Identity
	clusterID [16]byte
}

func checksumLine(body []byte) []byte {
	return fmt.Appendf(nil, "crc32c %08x\n", cpu.CRC32C(0, body))
}

func (s stamp) encode() []byte {
	body := fmt.Appendf(nil, formatLine+stampFields, stampFormat, s.Cluster, s.Role, s.ID, s.Shards, s.clusterID)
	return append(body, checksumLine(body)...)
}

// correctStamp returns data with one wrong byte put right, or nil.
func correctStamp(data []byte) (corrected []byte) {
	end := len(data) - len(checksumLine(nil))
	if end < 0 || len(data) > wrongByteLimit {
		return nil
	}
	b := bytes.Clone(data)
	eachVariant(b[end:], func(int, byte) {
		if bytes.Equal(b[end:], checksumLine(b[:end])) {
			corrected = bytes.Clone(b)
		}
	})
	var sum uint32
	_, err := fmt.Sscanf(string(b[end:]), "crc32c %x\n", &sum)
	if corrected == nil && err == nil && correct(b[:end], le.AppendUint32(nil, sum), 0) {
		return b
	}
	return corrected
}

func parseStamp(dir string, data []byte) (s stamp, err error) {
	damaged := fmt.Errorf("directory %s %w (%s is damaged): restore that file, or empty the directory to have it filled from its peers",
		dir, ErrUnstamped, StampName)
	end := bytes.LastIndex(data, []byte("crc32c "))
	if end < 0 || !bytes.Equal(data[end:], checksumLine(data[:end])) {
		return s, damaged
	}
	body := bytes.NewReader(data[:end])
	var version int
	if _, err := fmt.Fscanf(body, formatLine, &version); err != nil {
		return s, damaged
	}
	if version > stampFormat {
		return s, fmt.Errorf("directory %s was %w: it has format %d, and this program reads up to %d: upgrade heal", dir, ErrNewerFormat, version, stampFormat)
	}
	var id []byte
	if _, err := fmt.Fscanf(body, stampFields, &s.Cluster, &s.Role, &s.ID, &s.Shards, &id); err != nil || len(id) != len(s.clusterID) {
		return s, damaged
	}
	s.clusterID = [16]byte(id)
	return s, nil
}

func (s stamp) check(dir string, want Identity) error {
	var problem string
	switch {
	case s.Cluster != want.Cluster:
		problem = fmt.Sprintf("it is of cluster %q, but the configuration names cluster %q: correct name or dir", s.Cluster, want.Cluster)
	case s.Role != want.Role || s.ID != want.ID:
		problem = fmt.Sprintf("it is that of %s %d, but is configured for %s %d: correct --id or the directory's path", s.Role, s.ID, want.Role, want.ID)
	case s.Shards != want.Shards && s.Shards != 0 && want.Shards != 0:
		problem = fmt.Sprintf("it has shards = %d, but the configuration has shards = %d: set it back, as it is fixed when a cluster is founded, "+
			"or back up and restore into a new cluster", s.Shards, want.Shards)
		if s.Role != "cm" && s.clusterID == [16]byte{} {
			problem = fmt.Sprintf("it was first used with shards = %d, but the configuration has shards = %d: "+
				"it has never joined a cluster, so move it aside and start again", s.Shards, want.Shards)
		}
	default:
		return nil
	}
	return fmt.Errorf("directory %s %w: %s", dir, ErrMismatch, problem)
}
