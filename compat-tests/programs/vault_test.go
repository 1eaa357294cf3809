package programs

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"chainfire/compat-tests/harness"
)

const vaultConfig = `disable_mlock = true
api_addr = "http://%[1]s"
cluster_addr = "https://%[2]s"
listener "tcp" {
	address = %[1]q
	cluster_address = %[2]q
	tls_disable = true
}
storage "etcd" {
	address = %[3]q
	ha_enabled = "true"
	tls_ca_file = %[4]q
	tls_cert_file = %[5]q
	tls_key_file = %[6]q
}
`

type vault struct {
	*harness.Process
	API
}

func startVault(t *testing.T, store *harness.Cluster) *vault {
	dir, addr, client := t.TempDir(), harness.ReserveAddr(t), store.Authority.Issue("vault")
	config := writeFile(t, dir, "vault.hcl", vaultConfig, addr, harness.ReserveAddr(t), strings.Join(store.ClientURLs(), ","), client.CAFile, client.CertFile, client.KeyFile)
	v := &vault{spawn(t, dir, "vault", "server", "-config="+config), API{URL: "http://" + addr}}
	awaitStart(t, v.Process, "Vault", func() error { return v.Expect("/v1/sys/seal-status", `"sealed":true`) })
	return v
}

// Two servers share a lock that is held by a lease. The holder must keep it
// across elections, and the standby must get it when the holder dies.
func TestVault(t *testing.T) {
	const isActive = `"is_self":true`
	store := startStore(t)
	active, standby := startVault(t, store), startVault(t, store)

	body, err := active.Do(http.MethodPut, "/v1/sys/init", `{"secret_shares": 1, "secret_threshold": 1}`)
	harness.Check(t, err)
	var secrets struct {
		Keys  []string
		Token string `json:"root_token"`
	}
	harness.Check(t, json.Unmarshal([]byte(body), &secrets))
	for _, v := range []*vault{active, standby} {
		v.Header = http.Header{"X-Vault-Token": {secrets.Token}}
		send(t, v.API, http.MethodPut, "/v1/sys/unseal", fmt.Sprintf(`{"key": %q}`, secrets.Keys[0]))
		expect(t, v.API, "/v1/sys/leader", fmt.Sprintf(`"leader_address":%q`, active.URL))
	}
	send(t, active.API, http.MethodPost, "/v1/sys/mounts/secret", `{"type": "kv"}`)

	var rounds []string
	acrossLeaderKills(t, store, func(round string) {
		// The standby forwards this to the holder of the lock.
		send(t, standby.API, http.MethodPut, "/v1/secret/"+round, fmt.Sprintf(`{"password": %q}`, round))
		rounds = append(rounds, round)
		expect(t, active.API, "/v1/sys/leader", isActive)
	}, active.Process, standby.Process)
	if strings.Count(active.Output(), "acquired lock") != 1 || strings.Contains(standby.Output(), "acquired lock") {
		t.Error("the lock changed hands while its holder was up")
	}

	active.Kill()
	expect(t, standby.API, "/v1/sys/leader", isActive)
	for _, round := range rounds {
		expect(t, standby.API, "/v1/secret/"+round, fmt.Sprintf(`"password":%q`, round))
	}
	expectKeys(t, store, "/vault/logical/")
}
