package programs

import (
	"encoding/json"
	"fmt"
	"net/http"
	"testing"
	"time"

	"chainfire/compat-tests/harness"
)

const deployment = `{
	"metadata": {"name": "web"},
	"spec": {
		"replicas": %d,
		"selector": {"matchLabels": {"app": "web"}},
		"template": {
			"metadata": {"labels": {"app": "web"}},
			"spec": {"containers": [{"name": "web", "image": "never-pulled"}]}
		}
	}
}`

type object struct {
	Metadata struct{ Name, UID string }
}

func TestKubernetes(t *testing.T) {
	store := startStore(t)
	k := StartKubernetes(t, store, "--etcd-compaction-interval=5s")
	acrossLeaderKills(t, store, kubernetesWork(t, k), k.APIServer, k.ControllerManager)
	expectKeys(t, store, "/registry/configmaps/default/healthy")
}

// kubernetesWork returns a round of work for the API server and the controllers. One watch sees every round.
func kubernetesWork(t *testing.T, k *Kubernetes) func(round string) {
	const configMaps = "/api/v1/namespaces/default/configmaps"
	events := watch(t, k.API, configMaps+"?watch=true&labelSelector=round")

	return func(round string) {
		send(t, k.API, http.MethodPost, configMaps, fmt.Sprintf(`{"metadata": {"name": %q, "labels": {"round": ""}}}`, round), http.StatusConflict)
		select {
		case got := <-events:
			if want := "ADDED " + round; got != want {
				t.Fatalf("the watch delivered %q, want %q", got, want)
			}
		case <-time.After(harness.Timeout):
			t.Fatalf("the watch missed %s", round)
		}

		// The controllers make the pods, scale them, and collect them with their owner.
		deployments, pods := "/apis/apps/v1/namespaces/default/deployments", "/api/v1/namespaces/default/pods"
		send(t, k.API, http.MethodPost, deployments, fmt.Sprintf(deployment, 20), http.StatusConflict)
		awaitCount(t, k.API, pods, 20)
		send(t, k.API, http.MethodPut, deployments+"/web", fmt.Sprintf(deployment, 5))
		awaitCount(t, k.API, pods, 5)
		send(t, k.API, http.MethodDelete, deployments+"/web", "", http.StatusNotFound)
		awaitCount(t, k.API, pods, 0)
		expect(t, k.API, "/readyz", "ok")
	}
}

// watch gives the type and the name of each event, over one request.
func watch(t *testing.T, api API, path string) <-chan string {
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, api.URL+path, nil)
	harness.Check(t, err)
	response, err := api.Transport.RoundTrip(request)
	harness.Check(t, err)
	events := make(chan string, 100)
	go func() {
		defer response.Body.Close()
		defer close(events)
		var event struct {
			Type   string
			Object object
		}
		for decoder := json.NewDecoder(response.Body); decoder.Decode(&event) == nil; {
			events <- event.Type + " " + event.Object.Metadata.Name
		}
	}()
	return events
}

func awaitCount(t *testing.T, api API, path string, want int) {
	t.Helper()
	harness.Eventually(t, fmt.Sprintf("%d of %s", want, path), func() error {
		objects, err := list(api, path)
		if err == nil && len(objects) != want {
			return fmt.Errorf("there are %d", len(objects))
		}
		return err
	})
}

func list(api API, path string) ([]object, error) {
	body, err := api.Do(http.MethodGet, path, "")
	if err != nil {
		return nil, err
	}
	var list struct{ Items []object }
	err = json.Unmarshal([]byte(body), &list)
	return list.Items, err
}
