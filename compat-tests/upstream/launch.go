package main

// The tests start the server through a copy of the runner. etcd's framework starts all members of a
// new cluster at once, but a Chainfire member shares a cluster only with etcd that is running
// already. So in the layouts that have both, it is started once another member responds.

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"time"
)

const (
	// serverName is the launcher's name in bin/, and the server's in serverFolder.
	serverName   = "etcd"
	serverFolder = "server"
	peerWait     = time.Minute
)

// mixedLayout matches the names of those subtests, from which the framework names its members.
var mixedLayout = regexp.MustCompile(`(Minority|Quorum)LastVersion`)

// launch replaces this process by the server, or returns why it could not.
func launch(args []string) error {
	if peers := peersToAwait(args[1:]); len(peers) > 0 {
		if err := awaitAny(peers); err != nil {
			return err
		}
	}
	return syscall.Exec(filepath.Join(filepath.Dir(args[0]), serverFolder, serverName), args, os.Environ())
}

// peersToAwait returns the peer URLs of a mixed cluster, if this is the first start of a member of it.
func peersToAwait(args []string) (urls []string) {
	if !mixedLayout.MatchString(flagValue(args, "--name")) {
		return nil
	}
	if _, err := os.Stat(filepath.Join(flagValue(args, "--data-dir"), "member")); err == nil {
		return nil
	}
	for member := range strings.SplitSeq(flagValue(args, "--initial-cluster"), ",") {
		if _, url, found := strings.Cut(member, "="); found {
			urls = append(urls, url)
		}
	}
	return urls
}

func flagValue(args []string, name string) string {
	for i, arg := range args {
		if value, found := strings.CutPrefix(arg, name+"="); found {
			return value
		} else if arg == name && i+1 < len(args) {
			return args[i+1]
		}
	}
	return ""
}

// awaitAny waits until one of the members serves its peers. These layouts use no TLS.
func awaitAny(urls []string) error {
	client := http.Client{Timeout: time.Second}
	for start := time.Now(); time.Since(start) < peerWait; time.Sleep(20 * time.Millisecond) {
		for _, url := range urls {
			if response, err := client.Get(url + "/version"); err == nil {
				return response.Body.Close()
			}
		}
	}
	return fmt.Errorf("none of %s responded within %v", urls, peerWait)
}
