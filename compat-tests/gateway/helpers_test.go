package gateway

import (
	"encoding/json"
	"io"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"chainfire/compat-tests/harness"
)

// onBoth runs a test against the server and against etcd.
func onBoth(t *testing.T, test func(t *testing.T, server harness.Binary)) {
	t.Parallel()
	for name, server := range map[string]harness.Binary{"server": harness.Server(t), "etcd": harness.Etcd(t)} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, server)
		})
	}
}

func onlyChainfire(t *testing.T) {
	t.Helper()
	t.Parallel()
	if !harness.Server(t).IsChainfire(t) {
		t.Skip("etcd does not promise this")
	}
}

var web = &http.Client{Timeout: harness.Timeout, Transport: &http.Transport{}}

// open sends a request, whose headers are given as "Name: value".
func open(t *testing.T, verb, url string, body io.Reader, headers ...string) *http.Response {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), verb, url, body)
	harness.Check(t, err)
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		request.Header.Set(name, value)
	}
	request.Host = request.Header.Get("Host")
	resp, err := web.Do(request)
	harness.Check(t, err)
	t.Cleanup(func() { resp.Body.Close() })
	return resp
}

type answer struct {
	*http.Response
	t    *testing.T
	text string
}

func fetch(t *testing.T, verb, url, body string, headers ...string) answer {
	t.Helper()
	resp := open(t, verb, url, strings.NewReader(body), headers...)
	text, err := io.ReadAll(resp.Body)
	harness.Check(t, err)
	return answer{resp, t, string(text)}
}

func get(t *testing.T, url string, headers ...string) answer {
	t.Helper()
	return fetch(t, http.MethodGet, url, "", headers...)
}

func post(t *testing.T, url, body string, headers ...string) answer {
	t.Helper()
	return fetch(t, http.MethodPost, url, body, headers...)
}

// has checks the status, and that the body contains each of the parts.
func (a answer) has(status int, parts ...string) answer {
	a.t.Helper()
	ok := a.StatusCode == status
	for _, part := range parts {
		ok = ok && strings.Contains(a.text, part)
	}
	if !ok {
		a.t.Errorf("%s %s\n got: %d %.500s\nwant: %d with %q", a.Request.Method, a.Request.URL, a.StatusCode, a.text, status, parts)
	}
	return a
}

func (a answer) hasHeader(name, want string) answer {
	a.t.Helper()
	if got := a.Header.Get(name); got != want {
		a.t.Errorf("%s %s: %s is %q, want %q", a.Request.Method, a.Request.URL, name, got, want)
	}
	return a
}

// header matches a complete response header, and captures its revision.
var header = regexp.MustCompile(`\{"cluster_id":"\d+", ?"member_id":"\d+", ?"revision":"(\d+)", ?"raft_term":"\d+"\}`)

// wantJSON compares two JSON texts. In want, a header is just its revision.
func wantJSON(t *testing.T, got, want string) {
	t.Helper()
	var values [2]any
	for i, text := range []string{want, header.ReplaceAllString(got, "$1")} {
		if err := json.Unmarshal([]byte(text), &values[i]); err != nil {
			t.Fatalf("%v in %q", err, text)
		}
	}
	if diff := cmp.Diff(values[0], values[1]); diff != "" {
		t.Errorf("-want +got:\n%s", diff)
	}
}
