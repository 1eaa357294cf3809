package programs

import (
	"net/http"
	"strings"

	"chainfire/compat-tests/harness"
)

// SeaweedFS is a master, a volume server, a filer and an S3 gateway in one
// process. The gateway asks for no credentials.
type SeaweedFS struct {
	*harness.Process
	Filer, S3 API
}

const filerConfig = `[etcd]
enabled = true
servers = %q
key_prefix = "seaweedfs."
tls_ca_file = %q
tls_client_crt_file = %q
tls_client_key_file = %q
`

// The credentials for a client that signs its requests.
const (
	S3AccessKey = "test-access-key"
	S3SecretKey = "test-secret-key"
)

const s3Identities = `{"identities": [
	{"name": "anonymous", "actions": ["Admin", "Read", "Write", "List", "Tagging"]},
	{"name": "signer", "actions": ["Admin"], "credentials": [{"accessKey": %q, "secretKey": %q}]}
]}`

// StartSeaweedFS keeps the filer's metadata in a cluster, or in local files if
// store is nil, and waits until files can be written. Any further flags go to
// `weed server`.
func StartSeaweedFS(t harness.T, store *harness.Cluster, moreFlags ...string) *SeaweedFS {
	t.Helper()
	dir := t.TempDir()
	if store != nil {
		var client harness.Credentials
		if store.Authority != nil {
			client = store.Authority.Issue("seaweedfs")
		}
		writeFile(t, dir, "filer.toml", filerConfig, strings.Join(store.ClientURLs(), ","), client.CAFile, client.CertFile, client.KeyFile)
	}
	flags := []string{
		"server", "-dir=" + dir, "-ip=127.0.0.1", "-ip.bind=127.0.0.1",
		"-master.telemetry=false", "-master.volumeSizeLimitMB=64", "-volume.max=100", "-volume.minFreeSpace=0",
		"-filer", "-filer.localSocket=filer.sock", "-s3", "-s3.localSocket=s3.sock", "-s3.port.iceberg=0",
		"-s3.config=" + writeFile(t, dir, "s3.json", s3Identities, S3AccessKey, S3SecretKey),
	}
	apis := map[string]API{}
	for _, part := range []string{"master", "volume", "filer", "s3"} {
		addr := harness.ReserveAddr(t)
		apis[part] = API{URL: "http://" + addr}
		flags = append(flags, "-"+part+".port="+port(addr), "-"+part+".port.grpc="+port(harness.ReserveAddr(t)))
	}
	s := &SeaweedFS{Process: spawn(t, dir, "weed", append(flags, moreFlags...)...), Filer: apis["filer"], S3: apis["s3"]}
	awaitStart(t, s.Process, "SeaweedFS", func() error {
		if _, err := s.Filer.Do(http.MethodPut, "/started", "yes"); err != nil {
			return err
		}
		return s.S3.Expect("/", "ListAllMyBucketsResult")
	})
	return s
}
