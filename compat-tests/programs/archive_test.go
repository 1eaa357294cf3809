package programs

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"chainfire/compat-tests/harness"
)

// The endpoint and the credentials are explicit, so that no metadata service is looked for.
const withS3 = `#!/bin/sh
export AWS_ENDPOINT=%s AWS_REGION=local AWS_ACCESS_KEY_ID=%s AWS_SECRET_ACCESS_KEY=%s
exec %q "$@"
`

func TestTheArchiveInS3OutlivesEveryDisk(t *testing.T) {
	const url = "s3://bucket/cluster"
	weed := StartSeaweedFS(t, nil)
	send(t, weed.S3, http.MethodPut, "/bucket", "")
	script := writeFile(t, t.TempDir(), "chainfire", withS3, weed.S3.URL, S3AccessKey, S3SecretKey, harness.Server(t))
	harness.Check(t, os.Chmod(script, 0o700))
	server := harness.Binary(script)
	c := server.Start(t, 3, "--archive-url="+url, "--archive-interval=100ms", "--archive-base-interval=3s",
		"--backup-url=s3://bucket/backups", "--backup-interval=3s")
	c.Leader().AwaitArchived()

	ledger := harness.NewLedger(t)
	stop := ledger.Write(c.Members, 16, 50*time.Millisecond)
	for round := range 4 {
		if round == 1 {
			weed.Pause()
		}
		ledger.AwaitMore(1000)
		old := c.Leader()
		old.Kill()
		ledger.AwaitMore(1000)
		old.Start()
		if round == 2 {
			weed.Resume()
		}
	}
	stop()
	leader := c.Leader()
	leader.AwaitArchived()
	expect(t, weed.S3, "/bucket?list-type=2&prefix=backups/", ".db</Key>")

	want, random, last := map[int64]string{}, rand.New(rand.NewPCG(1, 1)), leader.MustStatus().Header.Revision
	for len(want) < 20 {
		revision := 2 + random.Int64N(last-1)
		want[revision] = leader.KeyspaceHash(revision)
	}
	for _, m := range c.Members {
		m.Destroy()
	}
	report, err := server.Run("archive", "verify", url)
	harness.Check(t, err)
	t.Log(report)
	spare := server.Start(t, 1).Members[0]
	for revision, hash := range want {
		spare.RestoreFromArchive(url, fmt.Sprint("--to-revision=", revision))
		if got := spare.KeyspaceHash(0); got != hash {
			t.Errorf("the restore has %s, want %s", got, hash)
		}
	}
}

func TestUndoBringsBackAKubernetesNamespace(t *testing.T) {
	url := "file://" + t.TempDir()
	store := harness.Start(t, 1, "--archive-url="+url)
	m := store.Members[0]
	k := StartKubernetes(t, store)
	const shop, elsewhere = "/api/v1/namespaces/shop", "/api/v1/namespaces/default/configmaps"
	create := func(path, name string) {
		send(t, k.API, http.MethodPost, path, fmt.Sprintf(`{"metadata": {"name": %q}}`, name))
	}
	create("/api/v1/namespaces", "shop")
	create(elsewhere, "deleted-later")
	for i := range 100 {
		create(shop+"/secrets", fmt.Sprint("secret-", i))
	}
	send(t, k.API, http.MethodPost, "/apis/apps/v1/namespaces/shop/deployments", fmt.Sprintf(deployment, 20))
	awaitCount(t, k.API, shop+"/pods", 20)
	awaitCount(t, k.API, shop+"/serviceaccounts", 1)
	awaitCount(t, k.API, shop+"/configmaps", 1)
	want, before := objectsOfShop(t, k.API), m.MustStatus().Header.Revision

	send(t, k.API, http.MethodDelete, shop, "")
	expectNotFound(t, k.API, shop)
	send(t, k.API, http.MethodDelete, elsewhere+"/deleted-later", "")
	create(elsewhere, "written-later")
	harness.Check(t, harness.ErrorOf(m.Compact(t.Context(), &pb.CompactionRequest{Revision: m.MustStatus().Header.Revision})))
	m.AwaitArchived()

	harness.Check(t, harness.ErrorOf(m.Binary.Run("undo", "--endpoints="+m.ClientURL(), "--from-archive="+url,
		fmt.Sprint("--to-revision=", before), "--yes",
		"--prefix=/registry/", "--match=/registry/*/shop/", "--match=/registry/namespaces/shop")))
	// Once the controllers have scaled the deployment, they have seen everything that came back.
	send(t, k.API, http.MethodPut, "/apis/apps/v1/namespaces/shop/deployments/web", fmt.Sprintf(deployment, 21))
	awaitCount(t, k.API, shop+"/pods", 21)
	got := objectsOfShop(t, k.API)
	for uid := range got {
		if want[uid] == "" && strings.HasPrefix(got[uid], "pods/") {
			delete(got, uid)
			break
		}
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("- before, + after:\n%s", diff)
	}
	expect(t, k.API, elsewhere+"/written-later", "written-later")
	expectNotFound(t, k.API, elsewhere+"/deleted-later")
}

// objectsOfShop returns the kind and the name of each object in the namespace, by its UID.
func objectsOfShop(t *testing.T, api API) map[string]string {
	objects := map[string]string{}
	for group, kinds := range map[string]string{"/api/v1": "pods secrets configmaps serviceaccounts", "/apis/apps/v1": "deployments replicasets"} {
		for kind := range strings.FieldsSeq(kinds) {
			body, err := api.Do(http.MethodGet, group+"/namespaces/shop/"+kind, "")
			harness.Check(t, err)
			var list struct{ Items []object }
			harness.Check(t, json.Unmarshal([]byte(body), &list))
			for _, item := range list.Items {
				objects[item.Metadata.UID] = kind + "/" + item.Metadata.Name
			}
		}
	}
	return objects
}
