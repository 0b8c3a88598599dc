package config

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
)

// Written even at their defaults, since a reader looks for them. min_replicas is
// written too, which keeps it from changing when a node is added to the file.
var alwaysWritten = []string{"persistency", "transport", "medium", "recovery", "heartbeat", "lease"}

// Encode returns a valid configuration as TOML, without the minor settings that have their default.
func (c *Config) Encode() []byte { return c.encode("", "shards") }

// encode also writes the keys of also at their defaults. Save has none, since the first release cannot read shards = "auto".
func (c *Config) encode(base string, also ...string) []byte {
	defaults := map[string][]field{}
	for _, s := range blankSections() {
		defaults[s.name] = s.fields
	}
	var out bytes.Buffer
	for _, s := range c.sections() {
		headed, peer := s.name == "", ""
		for i, f := range s.fields {
			value := f.value.encode(base)
			if f.key == "peer" {
				peer = value
			}
			isDefault := value == defaults[s.name][i].value.encode(base) || f.key == "peer_listen" && value == peer
			if isDefault && !slices.Contains(slices.Concat(alwaysWritten, also), s.path(f.key)) {
				continue
			}
			if !headed {
				fmt.Fprintf(&out, "\n%s\n", s.header())
				headed = true
			}
			fmt.Fprintf(&out, "%s = %s\n", f.key, value)
		}
	}
	return out.Bytes()
}

// Save validates the configuration and replaces the file at path with it, atomically.
func (c *Config) Save(path string) error {
	if err := c.Validate(); err != nil {
		return err
	}
	base, err := filepath.Abs(filepath.Dir(path))
	if err != nil {
		return err
	}
	file, err := os.CreateTemp(base, "."+filepath.Base(path)+"-*")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	defer file.Close()
	if _, err := file.Write(c.encode(base)); err != nil {
		return err
	}
	if err := file.Sync(); err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}
