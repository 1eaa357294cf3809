package operations

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc/metadata"

	"chainfire/compat-tests/harness"
)

// startWith runs a lone member in dir, with nothing but these variables and its URLs.
func startWith(t *testing.T, dir string, variables []string, flags ...string) (*harness.Process, harness.Client) {
	t.Helper()
	client, peer := harness.ReserveAddr(t), harness.ReserveAddr(t)
	cmd := harness.Server(t).Command(flags...)
	cmd.Dir = dir
	cmd.Env = append(cmd.Env, "ETCD_LISTEN_CLIENT_URLS=http://"+client, "ETCD_ADVERTISE_CLIENT_URLS=http://"+client, "ETCD_LISTEN_PEER_URLS=http://"+peer)
	cmd.Env = append(cmd.Env, variables...)
	process := harness.Spawn(t, cmd)
	process.AwaitOutput(ready)
	return process, harness.Dial(t, client)
}

func TestVariablesThatEtcdIgnoresNeitherStopAMemberNorHideItsData(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	harness.Check(t, os.WriteFile(filepath.Join(dir, "etcd.yml"), []byte("name: other\n"), 0o600))
	process, client := startWith(t, dir, nil)
	_, err := client.Put(t.Context(), &pb.PutRequest{Key: []byte("k")})
	harness.Check(t, err)
	for _, variables := range []string{
		"ETCD_CONFIG=etcd.yml ETCD_BACKUP_INTERVAL=5m ETCD_BACKEND=etcd3 ETCD_PROXY=false",
		"ETCD_NODE_ID=1 ETCD_BACKEND=sled ETCD_NODE_ROLE=master ETCD_JOIN=true",
	} {
		process.Kill()
		process, client = startWith(t, dir, strings.Fields(variables))
		resp, err := client.Range(t.Context(), harness.Prefix("k"))
		harness.Check(t, err)
		if resp.Count != 1 {
			t.Errorf("with %s, the key is gone", variables)
		}
		for _, variable := range strings.Fields(variables) {
			name, _, _ := strings.Cut(variable, "=")
			// etcd takes ETCD_CONFIG for a flag of its first releases, and drops it.
			if name != "ETCD_CONFIG" || harness.Server(t).IsChainfire(t) {
				process.AwaitOutput(`"level":"warn".*` + name)
			}
		}
	}
}

func TestEveryVariableThatEtcdReadsIsKnown(t *testing.T) {
	t.Parallel()
	if !harness.Server(t).IsChainfire(t) {
		t.Skip("it looks for a line of Chainfire's")
	}
	help, err := harness.Etcd(t).Command("--help").CombinedOutput()
	harness.Check(t, err)
	// Beside a config file, each known variable is named in the log, and its value is not read.
	dir := t.TempDir()
	settings := fmt.Sprintf("listen-client-urls: http://%s\nlisten-peer-urls: http://%s\n", harness.ReserveAddr(t), harness.ReserveAddr(t))
	harness.Check(t, os.WriteFile(filepath.Join(dir, "etcd.yml"), []byte(settings), 0o600))
	var variables []string
	for _, flag := range regexp.MustCompile(`(?m)^  --([a-z0-9-]+)`).FindAllStringSubmatch(string(help), -1) {
		if flag[1] != "config-file" && flag[1] != "version" {
			variables = append(variables, "ETCD_"+strings.ToUpper(strings.ReplaceAll(flag[1], "-", "_"))+"=x")
		}
	}
	process, _ := startWith(t, dir, variables, "--config-file=etcd.yml")
	for _, variable := range variables {
		if name := strings.TrimSuffix(variable, "=x"); !strings.Contains(process.Output(), `"setting":"`+name+`"`) {
			t.Errorf("%s is not known", name)
		}
	}
}

// These are the settings that each installer gives, without those of URLs and certificates.
func TestTheSettingsOfInstallers(t *testing.T) {
	const suites = "TLS_AES_128_GCM_SHA256,TLS_CHACHA20_POLY1305_SHA256,TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256"
	for name, installer := range map[string]struct{ variables, flags, onRestart string }{
		"Bitnami": {
			variables: "ETCD_NAME= ETCD_INITIAL_CLUSTER= ETCD_LOG_LEVEL=info ETCD_AUTO_TLS=false ETCD_CLIENT_CERT_AUTH=false ETCD_ON_K8S=no " +
				"ETCD_CONF_FILE=etcd.yaml ETCD_SNAPSHOTS_DIR=/snapshots ETCD_ROOT_PASSWORD=secret ETCD_DAEMON_USER=etcd ETCD_DISASTER_RECOVERY=no",
			onRestart: "ETCD_INITIAL_CLUSTER_STATE=existing",
		},
		"Kubespray": {
			variables: "ETCD_METRICS=basic ETCD_ELECTION_TIMEOUT=5000 ETCD_HEARTBEAT_INTERVAL=250 ETCD_INITIAL_CLUSTER_TOKEN=k8s_etcd ETCD_PROXY=off " +
				"ETCD_AUTO_COMPACTION_RETENTION=8 ETCD_SNAPSHOT_COUNT=10000 ETCD_ENABLE_V2=true ETCD_PRE_VOTE=True ETCD_EXPERIMENTAL_INITIAL_CORRUPT_CHECK=True",
			onRestart: "ETCD_INITIAL_CLUSTER_STATE=existing",
		},
		"OpenShift": {
			variables: "ETCD_CIPHER_SUITES=" + suites + " ETCD_ENABLE_PPROF=true ETCD_EXPERIMENTAL_MAX_LEARNERS=1 ETCD_EXPERIMENTAL_WARNING_APPLY_DURATION=200ms " +
				"ETCD_EXPERIMENTAL_WATCH_PROGRESS_NOTIFY_INTERVAL=5s ETCD_QUOTA_BACKEND_BYTES=8589934592 ETCD_SOCKET_REUSE_ADDRESS=true " +
				"ETCD_TLS_MIN_VERSION=TLS1.2 ETCD_IMAGE=etcd ETCD_STATIC_POD_VERSION=3",
			flags:     "--logger=zap --log-level=info --feature-gates=InitialCorruptCheck=true --snapshot-count=10000 --metrics=extensive",
			onRestart: "ETCD_INITIAL_CLUSTER_STATE=existing ETCD_INITIAL_CLUSTER=master-0",
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir, variables, flags := t.TempDir(), strings.Fields(installer.variables), strings.Fields(installer.flags)
			first, _ := startWith(t, dir, variables, flags...)
			first.Kill()
			second, _ := startWith(t, dir, append(variables, strings.Fields(installer.onRestart)...), flags...)
			if harness.Server(t).IsChainfire(t) && strings.Contains(second.Output(), "secret") {
				t.Errorf("the log has a password:\n%s", second.Output())
			}
		})
	}
}

// RKE2 keeps its config file and a file with the member's name in the data directory.
func TestTheConfigFileOfRKE2(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	url := func() string { return "http://" + harness.ReserveAddr(t) }
	settings := fmt.Sprintf(`advertise-client-urls: %[1]s
data-dir: %[5]s
election-timeout: 5000
experimental-initial-corrupt-check: true
experimental-watch-progress-notify-interval: 5000000000
heartbeat-interval: 500
initial-advertise-peer-urls: %[2]s
initial-cluster: node-1a2b3c4d=%[2]s
initial-cluster-state: new
listen-client-http-urls: %[3]s
listen-client-urls: %[1]s
listen-metrics-urls: %[4]s
listen-peer-urls: %[2]s
log-outputs:
- stderr
logger: zap
name: node-1a2b3c4d
snapshot-count: 10000
socket-options:
  reuse-address: true
  reuse-port: true
`, url(), url(), url(), url(), dir)
	harness.Check(t, os.WriteFile(filepath.Join(dir, "config"), []byte(settings), 0o600))
	harness.Check(t, os.WriteFile(filepath.Join(dir, "name"), []byte("node-1a2b3c4d"), 0o600))
	harness.Spawn(t, harness.Server(t).Command("--config-file="+filepath.Join(dir, "config"))).AwaitOutput(ready)
	// From the first, RKE2 tells that the member has data; from the second, OpenShift does.
	for _, folder := range []string{"member/wal", "member/snap"} {
		_, err := os.Stat(filepath.Join(dir, folder))
		harness.Check(t, err)
	}
}

// Bitnami's image starts a member that has data, and waits without limit for one of these lines.
func TestAReturningMemberLogsWhetherItStillBelongs(t *testing.T) {
	const (
		accepted     = `established TCP streaming connection with remote peer`
		removed      = `the member has been permanently removed from the cluster`
		replaced     = `ignored streaming request; ID mismatch`
		otherCluster = `"error":"cluster ID mismatch"`
	)
	t.Parallel()
	c := harness.Start(t, 3)
	leader := c.Leader()
	m := c.Others(leader)[0]
	m.Stop()
	m.Launch()
	m.AwaitOutput(accepted)
	m.Stop()
	if rejection := regexp.MustCompile(removed + "|" + replaced + "|" + otherCluster + `|"level":"fatal"`).FindString(m.Output()); rejection != "" {
		t.Fatalf("a member that belongs logged %q", rejection)
	}

	c.Remove(m, leader)
	m.Launch()
	m.AwaitOutput(removed)
	m.AwaitExit()

	// With a new member at its address, the others call it by another id.
	harness.Eventually(t, "a member to be added", func() error {
		_, err := leader.MemberAdd(t.Context(), &pb.MemberAddRequest{PeerURLs: []string{m.PeerURL()}, IsLearner: true})
		return err
	})
	m.Launch()
	m.AwaitOutput(removed + "|" + replaced)
	m.Kill()

	// The others are founded anew, at the same addresses.
	for _, other := range c.Members {
		other.Destroy()
		other.AddFlags("--initial-cluster-token=another")
	}
	c.StartAll()
	m.Launch()
	m.AwaitOutput(otherCluster + "|" + replaced)
}

func TestAFailedStartLogsAFatalLine(t *testing.T) {
	t.Parallel()
	m := harness.Start(t, 1).Members[0]
	m.Kill()
	taken, err := net.Listen("tcp", m.ClientAddr)
	harness.Check(t, err)
	defer taken.Close()
	m.Launch()
	m.AwaitOutput(`"level":"fatal".*(?i:address already in use)`)
}

func TestTheDebugLogNamesCallsAndKeysButNoSecret(t *testing.T) {
	t.Parallel()
	m := harness.Start(t, 1, "--log-level=debug", "--warning-apply-duration=1ns", "--bcrypt-cost=4").Members[0]
	m.MustPut("some-key", "secret-value")
	m.AwaitOutput(`"level":"debug".*"request stats".*/etcdserverpb.KV/Put.*some-key`)
	m.AwaitOutput(`"apply request took too long".*(?i:put).*some-key`)
	if !harness.Server(t).IsChainfire(t) {
		return // etcd's debug log has whole requests.
	}

	ctx, auth := t.Context(), pb.NewAuthClient(m.Conn)
	check := func(_ any, err error) { t.Helper(); harness.Check(t, err) }
	check(auth.UserAdd(ctx, &pb.AuthUserAddRequest{Name: "root", Password: "secret-password"}))
	check(auth.UserGrantRole(ctx, &pb.AuthUserGrantRoleRequest{User: "root", Role: "root"}))
	check(auth.AuthEnable(ctx, &pb.AuthEnableRequest{}))
	login, err := auth.Authenticate(ctx, &pb.AuthenticateRequest{Name: "root", Password: "secret-password"})
	harness.Check(t, err)
	ctx = metadata.AppendToOutgoingContext(ctx, "token", login.Token)
	check(m.Txn(ctx, &pb.TxnRequest{Success: []*pb.RequestOp{harness.PutOp(&pb.PutRequest{Key: []byte("last-key"), Value: []byte("secret-value")})}}))
	m.AwaitOutput(`"request stats".*/etcdserverpb.KV/Txn.*last-key`)
	m.AwaitOutput(`"request stats".*/etcdserverpb.Auth/Authenticate`)
	for _, secret := range []string{"secret-", login.Token, "$2"} {
		if strings.Contains(m.Output(), secret) {
			t.Errorf("the log has %q:\n%s", secret, m.Output())
		}
	}
}
