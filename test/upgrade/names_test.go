package upgrade

// Every name that the release offers still exists. The lists come from the release itself.

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/healkv/heal/internal/resp/resptest"
	"github.com/healkv/heal/internal/verify/cluster"
	"github.com/healkv/heal/internal/verify/cluster/clustertest"
	"github.com/healkv/heal/test/internal/harness"
)

// expectKept takes examples that the release is known to have, so that a list which was read wrongly cannot pass.
func expectKept(t *testing.T, release, current []string, examples ...string) {
	t.Helper()
	for _, example := range examples {
		require.Contains(t, release, example, "the release's list")
	}
	release = slices.Compact(slices.Sorted(slices.Values(release)))
	for _, name := range release {
		assert.True(t, slices.Contains(current, name), "the release has %q, which is gone", name)
	}
	t.Logf("the release has %d", len(release))
}

// captures returns the first group of each match.
func captures(pattern, text string) (found []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	return found
}

func TestCommandsAndFlagsOfTheReleaseRemain(t *testing.T) {
	t.Parallel()
	release, current := commandLines(t, need(t, releaseBinary), nil), commandLines(t, clustertest.PlainBinary(t), nil)
	expectKept(t, release, current, "member force-start", "member force-start --accept-data-loss", "node -c VALUE", "bench chaos --faults VALUE")
}

// commandLines walks the help, and lists every command under each of its names, alone and with each of its flags.
func commandLines(t *testing.T, binary string, command []string) (lines []string) {
	t.Helper()
	help := clustertest.Output(t, clustertest.Command(t.Context(), binary, append(slices.Clone(command), "--help")...))
	name := strings.Join(command, " ")
	lines = append(lines, name)
	// A flag's forms end where two spaces begin its description: "--config FILE, -c FILE".
	for _, forms := range captures(`(?m)^   (--\S+(?: \S+)*)`, help) {
		forms, _, _ = strings.Cut(forms, " [")
		for form := range strings.SplitSeq(forms, ", ") {
			flag, _, takesValue := strings.Cut(form, " ")
			if takesValue {
				flag += " VALUE"
			}
			lines = append(lines, name+" "+flag)
		}
	}
	_, listed, _ := strings.Cut(help, "\nCOMMANDS:\n")
	listed, _, _ = strings.Cut(listed, "OPTIONS:")
	for _, names := range captures(`(?m)^ +([a-z-]+(?:, \S+)*)  `, listed) {
		if strings.HasPrefix(names, "help,") {
			continue
		}
		for subcommand := range strings.SplitSeq(names, ", ") {
			lines = append(lines, commandLines(t, binary, append(slices.Clone(command), subcommand))...)
		}
	}
	return lines
}

func TestConfigurationKeysOfTheReleaseRemain(t *testing.T) {
	t.Parallel()
	heal, dir, certificate := binaries(t), t.TempDir(), resptest.SelfSigned(t)
	files := map[string]string{
		"every-key.toml": readFile(t, "testdata", "every-key.toml"), "fewest-keys.toml": readFile(t, "testdata", "fewest-keys.toml"),
		"cert.pem": readFile(t, certificate.CertFile), "key.pem": readFile(t, certificate.KeyFile),
		"secret": "sixteen bytes or more", "password": "another",
	}
	for name, text := range files {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	understood := func(binary, file string) []string {
		return settings(clustertest.Output(t, clustertest.Command(t.Context(), binary, "config", "check", "--config", filepath.Join(dir, file))))
	}

	var covered []string
	for _, setting := range understood(heal.release, "every-key.toml") {
		key, _, _ := strings.Cut(setting, " = ")
		covered = append(covered, key)
	}
	expectKept(t, schemaKeys(t), covered, ".lease", "etcd.ca_file", "node.pmem_dir")
	expectKept(t, understood(heal.release, "every-key.toml"), understood(heal.current, "every-key.toml"), ".shards = 4")
	// A default that all must agree on cannot change, or the versions would refuse each other.
	// TestAClusterWithTheDefaultShardsKeepsItsOne shows that "auto" agrees with the release's 1.
	current := understood(heal.current, "fewest-keys.toml")
	require.Contains(t, current, `.shards = "auto"`)
	expectKept(t, understood(heal.release, "fewest-keys.toml"), append(current, ".shards = 1"), `.lease = "100ms"`)
}

// settings turns the output of `heal config check` into lines such as "tls.ca_file = ...".
func settings(toml string) (lines []string) {
	table := ""
	for line := range strings.SplitSeq(toml, "\n") {
		if strings.HasPrefix(line, "[") {
			table = strings.Trim(line, "[]")
		} else if strings.Contains(line, " = ") {
			lines = append(lines, table+"."+line)
		}
	}
	return lines
}

// schemaKeys reads the table by which the release parses its file.
func schemaKeys(t *testing.T) (keys []string) {
	t.Helper()
	table := ""
	entries := regexp.MustCompile(`\{"(\w*)", (\S+, \[\]field)?`)
	for _, entry := range entries.FindAllStringSubmatch(readFile(t, trees(t).release, "internal/config/schema.go"), -1) {
		if entry[2] != "" {
			table = entry[1]
		} else {
			keys = append(keys, table+"."+entry[1])
		}
	}
	return keys
}

func TestWhatARunningReleaseOffersRemains(t *testing.T) {
	t.Parallel()
	heal := binaries(t)
	release, current := siteWithANodeAway(t, heal.release), siteWithANodeAway(t, heal.current)
	routes := captures(`HandleFunc\("(?:GET )?(/\S*)"`, readFile(t, trees(t).release, "internal/httpapi/httpapi.go"))
	for _, kind := range []struct {
		name     string
		list     func(*harness.Site) []string
		examples []string
	}{
		{"client commands", clientCommands, []string{"get", "heal.persist"}},
		{"CONFIG GET", redisSettings, []string{"appendonly"}},
		{"INFO fields", infoFields, []string{"Cluster: epoch", "Clients: maxclients"}},
		{"metrics", metrics, []string{"node: heal_writes_total counter", "node: heal_missed_updates_keys{for_node}", "cm: heal_cm_away gauge"}},
		{"status --json", statusFields, []string{".nodes[].missed_updates[].keys float64", ".nodes[].last_recovery.kind string"}},
		{"HTTP routes", func(s *harness.Site) []string { return served(s, routes) }, []string{"node: /readyz", "cm: /debug/pprof/trace"}},
	} {
		t.Run(kind.name, func(t *testing.T) { expectKept(t, kind.list(release), kind.list(current), kind.examples...) })
	}
}

// siteWithANodeAway has all that is shown only while a node is away, or after one has recovered.
func siteWithANodeAway(t *testing.T, binary string) *harness.Site {
	t.Helper()
	s := startSite(t, binary, layout{settings: patient + "pprof = true"})
	s.Stop(s.Node(1))
	s.Up(s.Node(1))
	s.Stop(s.Node(3))
	s.Write(s.Node(1), "key", 10, 16)
	s.Must(s.WaitOnline(s.Ctx))
	return s
}

func redisClient(s *harness.Site) *redis.Client {
	c := redis.NewClient(&redis.Options{Addr: s.Addr(1), Password: s.ClientOptions(1).Password, ReadTimeout: -1, PoolSize: 1, MaxRetries: -1})
	s.T.Cleanup(func() { _ = c.Close() })
	return c
}

func clientCommands(s *harness.Site) []string {
	names, err := redisClient(s).CommandList(s.Ctx, nil).Result()
	s.Must(err)
	return names
}

func redisSettings(s *harness.Site) []string {
	values, err := redisClient(s).ConfigGet(s.Ctx, "*").Result()
	s.Must(err)
	return slices.Collect(maps.Keys(values))
}

func infoFields(s *harness.Site) (names []string) {
	sections, err := redisClient(s).InfoMap(s.Ctx).Result()
	s.Must(err)
	for section, fields := range sections {
		for name := range fields {
			names = append(names, section+": "+name)
		}
	}
	return names
}

func oneOfEachRole(s *harness.Site) map[string]*cluster.Member {
	return map[string]*cluster.Member{"node": s.Node(1), "cm": s.CM(1)}
}

// metrics lists each with its type, and with each of its labels.
func metrics(s *harness.Site) (names []string) {
	for role, m := range oneOfEachRole(s) {
		_, page, err := s.Get(m, "/metrics")
		s.Must(err)
		for _, typed := range captures(`(?m)^# TYPE (.*)`, page) {
			names = append(names, role+": "+typed)
		}
		for _, sample := range captures(`(?m)^(\w+\{.*)`, page) {
			name, labels, _ := strings.Cut(sample, "{")
			for _, label := range captures(`(\w+)="`, labels) {
				names = append(names, fmt.Sprintf("%s: %s{%s}", role, name, label))
			}
		}
	}
	return names
}

func served(s *harness.Site, routes []string) (found []string) {
	// A profile takes a second, so all are asked for at once.
	var mu sync.Mutex
	var asking sync.WaitGroup
	for role, m := range oneOfEachRole(s) {
		for _, route := range routes {
			asking.Go(func() {
				status, _, err := s.Get(m, route+"?seconds=1")
				mu.Lock()
				defer mu.Unlock()
				if err != nil {
					s.T.Error(err)
				} else if status == http.StatusOK {
					found = append(found, role+": "+route)
				}
			})
		}
	}
	asking.Wait()
	return found
}

func statusFields(s *harness.Site) []string {
	var status any
	s.Must(json.Unmarshal([]byte(s.Run(s.Binary(), "status --config heal.toml --json")), &status))
	return jsonPaths("", status)
}

func jsonPaths(path string, value any) (paths []string) {
	switch value := value.(type) {
	case map[string]any:
		for key, field := range value {
			paths = append(paths, jsonPaths(path+"."+key, field)...)
		}
	case []any:
		for _, element := range value {
			paths = append(paths, jsonPaths(path+"[]", element)...)
		}
	default:
		paths = append(paths, fmt.Sprintf("%s %T", path, value))
	}
	return paths
}
