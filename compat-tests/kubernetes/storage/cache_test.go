package storage

// The watch cache, which an API server puts in front of most of its stores.

import (
	"context"
	"testing"
	"time"

	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/apiserver/pkg/apis/example"
	"k8s.io/apiserver/pkg/storage"
	"k8s.io/apiserver/pkg/storage/cacher"
	"k8s.io/utils/clock"

	"chainfire/compat-tests/harness"
)

// addCache puts a filled watch cache in front of the store.
func (f *fixture) addCache(t testing.TB, clusterScoped bool) {
	key := storage.NamespaceKeyFunc
	if clusterScoped {
		key = storage.NoNamespaceKeyFunc
	}
	cache, err := cacher.NewCacherFromConfig(cacher.Config{
		Storage:             f.Interface,
		Versioner:           versioner,
		GroupResource:       pods,
		EventsHistoryWindow: cacher.DefaultEventFreshDuration,
		ResourcePrefix:      podPrefix,
		KeyFunc:             func(pod runtime.Object) (string, error) { return key(podPrefix, pod) },
		GetAttrsFunc:        podAttributes,
		NewFunc:             newPod,
		NewListFunc:         newPodList,
		Codec:               f.codec,
		Clock:               clock.RealClock{},
	})
	harness.Check(t, err)
	t.Cleanup(cache.Stop)
	ctx, cancel := context.WithTimeout(t.Context(), harness.Timeout)
	defer cancel()
	harness.Check(t, cache.Wait(ctx))

	delegator := cacher.NewCacheDelegator(cache, f.Interface)
	t.Cleanup(delegator.Stop)
	f.Interface, f.cached = delegator, true
}

func podAttributes(object runtime.Object) (labels.Set, fields.Set, error) {
	pod := object.(*example.Pod)
	return pod.Labels, fields.Set{
		"metadata.name":      pod.Name,
		"metadata.namespace": pod.Namespace,
		"spec.nodeName":      pod.Spec.NodeName,
		"spec.restartPolicy": string(pod.Spec.RestartPolicy),
		"status.phase":       string(pod.Status.Phase),
	}, nil
}

// settled is for tests that expect a read at any version to find what they
// have just created: its Create returns once the cache has the object.
type settled struct{ storage.Interface }

func (s settled) Create(ctx context.Context, key string, object, out runtime.Object, ttl uint64) error {
	if err := s.Interface.Create(ctx, key, object, out, ttl); err != nil {
		return err
	}
	return wait.PollUntilContextTimeout(ctx, 10*time.Millisecond, harness.Timeout, true, func(ctx context.Context) (bool, error) {
		var seen example.Pod
		err := s.Get(ctx, key, storage.GetOptions{ResourceVersion: "0", IgnoreNotFound: true}, &seen)
		return seen.ResourceVersion == out.(*example.Pod).ResourceVersion, err
	})
}
