package config

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// Lines 2 to 10 when it follows one line of settings.
const processes = `[[cm]]
id = 1
peer = "127.0.0.1:7000"
dir = "cm1"
[[node]]
id = 1
client = "127.0.0.1:6381"
peer = "127.0.0.1:7001"
dir = "n1"
`

const minimal = "name = \"demo\"\n" + processes

func withSetting(line string) string { return line + "\n" + minimal }

func node(id, client, peer, dir string) string {
	return "[[node]]\nid = " + id + "\nclient = '" + client + "'\npeer = '" + peer + "'\ndir = '" + dir + "'\n"
}

func mustParse(t *testing.T, text string) *Config {
	t.Helper()
	c, err := parse(text, "f", "/base")
	require.NoError(t, err, "in:\n%s", text)
	return c
}

func TestDefaults(t *testing.T) {
	c := mustParse(t, minimal)
	want := map[string]string{"persistency": "synch", "recovery": "incremental", "shards": "auto", "min_replicas": "1", "heartbeat": "4ms", "lease": "100ms"}
	assert.Equal(t, want, c.Settings())
	if n := c.Nodes[0]; n.Dir != "/base/n1" || n.PeerListen != n.Peer || 1024*time.Second/time.Duration(c.Emulated.Bandwidth) != 1295*time.Nanosecond {
		t.Errorf("node %+v, %+v", n, c.Emulated)
	}
	three := mustParse(t, minimal+node("2", "localhost:2", "[::1]:3", "b")+node("9", "localhost:4", "[::1]:5", "c"))
	assert.Equal(t, 2, three.MinReplicas, "with three nodes")
	_, err := three.Node(3)
	assert.ErrorContains(t, err, "1, 2, 9", "a missing id")
}

func TestSpellingsMeanTheSame(t *testing.T) {
	for canonical, variants := range map[string][]string{
		`persistency = "synch"`:           {`persistency = "Synch"`, `Persistency = " SYNCHRONOUS "`},
		`persistency = "event"`:           {`persistency = "eventual"`},
		`persistency = "renf"`:            {`persistency = "read-enforced"`, `persistency = "Read Enforced"`, `persistency = "REnf"`},
		`missed_updates_limit = "32MiB"`:  {`missed_updates_limit = "32MB"`, `missed-updates-limit = "32 mb"`, `missed_updates_limit = 33_554_432`},
		`lease = "1500ms"`:                {`lease = "1.5 S"`},
		`shards = "auto"`:                 {`shards = "Auto"`, `shards = "AUTO"`},
		`shards = 4`:                      {`shards = "4"`, `shards = 0x4`},
		`rdma.port = 2`:                   {`rdma = {port = 2}`},
		`etcd.endpoints = ["a:1", "b:1"]`: {`etcd.endpoints = "a:1, b:1"`},
	} {
		want := mustParse(t, withSetting(canonical))
		for _, variant := range variants {
			assert.Equal(t, want, mustParse(t, withSetting(variant)), "%s differs from %s", variant, canonical)
		}
	}
	inline := `name = "demo"
cm = [{id = 1, peer = "127.0.0.1:7000", dir = "cm1"}]
node = [{id = 1, client = "127.0.0.1:6381", peer = "127.0.0.1:7001", dir = "n1"}]`
	assert.Equal(t, mustParse(t, minimal), mustParse(t, inline), "inline tables differ")
}

func TestRefusalsNameLineAndRemedy(t *testing.T) {
	for _, test := range [][3]string{
		{withSetting(`persistancy = "synch"`), "f:1:", `did you mean "persistency"`},
		{withSetting(`persistency = "fast"`), "f:1:", "synch, strict"},
		{withSetting(`lease = 100`), "f:1:", `"100ms"`},
		{withSetting(`lease = "100"`), "f:1:", "no unit"},
		{withSetting(`lease = 100ms`), "f:1:", "in quotes"},
		{withSetting(`lease = “100ms”`), "f:1:", "typographic"},
		{withSetting(`lease = "8ms"`), "f:1:", "at least 12ms"},
		{withSetting(`heartbeat = "1s"`), "f:1:", "at least 3s"},
		{withSetting(`lease = ["1s"]`), "f:1:", "not a list"},
		{withSetting(`shards = 65`), "f:1:", "1 to 64"},
		{withSetting(`min_replicas = 0`), "f:1:", "1 to 16"},
		{withSetting(`min_replicas = 2`), "f:1:", "add nodes"},
		{withSetting(`segment_size = "1MB"`), "f:1:", "2MiB to 128MiB"},
		{withSetting(`segment_size = "1,5GB"`), "f:1:", "not a size"},
		{withSetting(`password = "hunter2"`), "f:1:", "password_file"},
		{withSetting(`Name = "other"`), "f:2:", "already set on line 1"},
		{withSetting(`name = "other"`), "f:2:", "already"},
		{minimal + `lease = "1s"`, "f:11:", "above the first table"},
		{minimal + "[[nodes]]\nid = 2", "f:11:", "did you mean [[node]]"},
		{minimal + "[[node]]\nid = 2", "f:11:", "has no client"},
		{minimal + "[tls]\ncert_file = 'c'", "f:11:", "key_file"},
		{minimal + "[[cm]]\nid = 2\npeer = 'localhost:1'\ndir = 'x'", "f:11:", "[etcd]"},
		{minimal + node("1", "localhost:1", "localhost:2", "b"), "f:12:", "already used on line 7"},
		{minimal + node("2", "localhost:6381", "localhost:2", "b"), "f:13:", "already used on line 8"},
		{minimal + node("2", "localhost:1", "localhost:2", "./n1/"), "f:15:", "already used on line 10"},
		{minimal + node("2", "::1:6382", "localhost:2", "b"), "f:13:", "[::1]:7001"},
		{minimal + node("2", "127.0.0.256:1", "localhost:2", "b"), "f:13:", "neither an IP"},
		{minimal + node("2", "0.0.0.0:1", "localhost:2", "b"), "f:13:", "password_file"},
		{minimal + node("2", "localhost:1", "host.example:2", "b"), "f:14:", "secret_file"},
		{minimal + node("2", "localhost:1", "[::]:2", "b"), "f:14:", "peer_listen"},
		{minimal + node("2", "localhost:1", "${HOST}:2", "b"), "f:14:", "does not expand ${HOST}"},
		{minimal + node("2", "localhost:$PORT", "localhost:2", "b"), "f:13:", "does not expand $PORT"},
		{minimal + node("2", "localhost:1", "localhost:2", "n1/shard-0"), "f:15:", "side by side"},
		{withSetting(`etcd.endpoints = ["$ETCD"]`), "f:1:", "does not expand $ETCD"},
		{withSetting(`etcd.endpoints = ["https://etcd1"]`), "f:1:", ":2379"},
		{withSetting(`etcd.endpoints = ["tcp://etcd1:2379"]`), "f:1:", "https://"},
		{withSetting("emulated.latency = '3s'\nmedium = 'emulated'"), "f:1:", "hung"},
		{withSetting("emulated.bandwidth = 1\nmedium = 'emulated'"), "f:1:", "raise bandwidth"},
		{"", "f: ", "no [[node]]"},
	} {
		_, err := parse(test[0], "f", "/base")
		if err == nil || !strings.HasPrefix(err.Error(), test[1]) || !strings.Contains(err.Error(), test[2]) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("got %v, want %s and %s, for:\n%s", err, test[1], test[2], test[0])
		}
	}
}

func TestHostsMayShareWildcardsAndDirectories(t *testing.T) {
	c := mustParse(t, withSetting("insecure = true")+node("2", ":6381", "a.example:7001", "/d")+"peer_listen = ':7001'\n"+node("3", ":6381", "[2001:db8::1]:7001", "/d"))
	want := []string{"127.0.0.1:6381", "a.example:6381", "[2001:db8::1]:6381"}
	assert.Equal(t, want, c.ClientAddresses())
}

func TestSaveThenLoad(t *testing.T) {
	dir := t.TempDir()
	c := Default()
	c.Name, c.Heartbeat, c.Emulated.Bandwidth = `dé"mo`, 500*time.Microsecond, 0
	c.Medium = MediumEmulated
	c.Etcd.Endpoints = []string{"localhost:2379"}
	c.CMs = []CM{{ID: 1, Peer: "localhost:1"}, {ID: 2, Peer: "localhost:2"}}
	c.Nodes = []Node{{ID: 1, Client: "localhost:3", Peer: "localhost:4", PeerListen: "localhost:5", Dir: filepath.Join(dir, "n1"), PmemDir: "/pmem"}}
	path := filepath.Join(dir, "heal.toml")
	require.NoError(t, c.Save(path))
	loaded, err := Load(path)
	require.NoError(t, err)
	require.Equal(t, c, loaded)
}

func TestSecrets(t *testing.T) {
	c := Default()
	if secret, err := c.Secret(); secret != nil || err != nil {
		t.Errorf("without a file: %q, %v", secret, err)
	}
	c.SecretFile = filepath.Join(t.TempDir(), "secret")
	for content, want := range map[string]string{
		"\ufeff0123456789abcdef\r\n": "0123456789abcdef",
		"\xfa123456789abcde\n":       "\xfa123456789abcde\n",
		"tiny\n":                     "",
		"\n":                         "",
	} {
		require.NoError(t, os.WriteFile(c.SecretFile, []byte(content), 0o600))
		if got, err := c.Secret(); string(got) != want || (err != nil) != (want == "") {
			t.Errorf("%q gives %q, %v", content, got, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(minimal)
	f.Add(withSetting("rdma = {port = 1}\netcd.endpoints = ['a']\nsegment_size = '4 MB'"))
	f.Fuzz(func(t *testing.T, text string) {
		c, err := parse(text, "f", "/base")
		if err != nil {
			return
		}
		assert.Equal(t, c.Settings(), mustParse(t, string(c.Encode())).Settings())
	})
}
