package programs

import (
	"net/http"
	"strings"
	"testing"
)

func TestSeaweedFS(t *testing.T) {
	store := startStore(t)
	weed := StartSeaweedFS(t, store)
	send(t, weed.S3, http.MethodPut, "/bucket", "")
	content := func(round string) string { return strings.Repeat(round, 100_000) }

	var rounds []string
	acrossLeaderKills(t, store, func(round string) {
		send(t, weed.S3, http.MethodPut, "/bucket/"+round+"/kept", content(round))
		send(t, weed.S3, http.MethodPut, "/bucket/"+round+"/removed", "briefly")
		send(t, weed.Filer, http.MethodDelete, "/buckets/bucket/"+round+"/removed", "")
		expectNotFound(t, weed.S3, "/bucket/"+round+"/removed")

		rounds = append(rounds, round)
		for _, round := range rounds {
			expect(t, weed.S3, "/bucket?list-type=2", "<Key>"+round+"/kept</Key>")
			expect(t, weed.Filer, "/buckets/bucket/"+round+"/kept", content(round))
		}
	}, weed.Process)
	expectKeys(t, store, "seaweedfs./buckets/bucket/second-kill")
}

func TestSeaweedFSStartsAsAnObjectStoreAlone(t *testing.T) {
	s3 := StartSeaweedFS(t, nil).S3
	send(t, s3, http.MethodPut, "/bucket", "")
	send(t, s3, http.MethodPut, "/bucket/key", "content")
	expect(t, s3, "/bucket/key", "content")
}
