package page

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"testing"

	"chainfire/compat-tests/harness"
)

// browser is one tab, driven over WebDriver.
type browser struct {
	t       *testing.T
	session string
}

type object = map[string]any

func open(t *testing.T, url string) *browser {
	addr := harness.ReserveAddr(t)
	_, port, _ := net.SplitHostPort(addr)
	driver := harness.Spawn(t, exec.Command("chromedriver", "--port="+port))
	driver.AwaitOutput("started successfully")
	flags := []string{
		"--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
		"--disable-component-update", "--disable-sync", "--disable-dev-shm-usage", "--hide-scrollbars", "--window-size=1200,1000",
		"--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*",
	}
	if os.Geteuid() == 0 {
		flags = append(flags, "--no-sandbox") // Chromium does not start as root without it.
	}
	b, session := &browser{t, "http://127.0.0.1:" + port + "/session"}, struct{ SessionID string }{}
	b.command(http.MethodPost, "", object{"capabilities": object{"alwaysMatch": object{"goog:chromeOptions": object{"args": flags}}}}, &session)
	b.session += "/" + session.SessionID
	t.Cleanup(func() { b.command(http.MethodDelete, "", nil, nil) })
	b.command(http.MethodPost, "/url", object{"url": url}, nil)
	return b
}

func (b *browser) command(verb, path string, parameters object, result any) {
	b.t.Helper()
	var body bytes.Buffer
	if parameters != nil {
		harness.Check(b.t, json.NewEncoder(&body).Encode(parameters))
	}
	request, err := http.NewRequest(verb, b.session+path, &body)
	harness.Check(b.t, err)
	resp, err := (&http.Client{Timeout: 2 * harness.Timeout}).Do(request)
	harness.Check(b.t, err)
	defer resp.Body.Close()
	var answer struct{ Value json.RawMessage }
	harness.Check(b.t, json.NewDecoder(resp.Body).Decode(&answer))
	if resp.StatusCode != http.StatusOK {
		b.t.Fatalf("%s: %s", path, answer.Value)
	}
	if result != nil {
		harness.Check(b.t, json.Unmarshal(answer.Value, result))
	}
}

func (b *browser) evaluate(expression string) (text string) {
	b.t.Helper()
	b.command(http.MethodPost, "/execute/sync", object{"script": "return String(" + expression + ")", "args": []any{}}, &text)
	return text
}

// await returns the text on show, once it matches all the patterns.
func (b *browser) await(patterns ...string) (text string) {
	b.t.Helper()
	harness.Eventually(b.t, "the page shows what it should", func() error {
		text = b.evaluate("document.body.innerText")
		for _, pattern := range patterns {
			if !regexp.MustCompile(pattern).MatchString(text) {
				return fmt.Errorf("no %s in:\n%s", pattern, text)
			}
		}
		return nil
	})
	return text
}

func (b *browser) typeInto(selector, keys string) {
	b.t.Helper()
	var element map[string]string
	b.command(http.MethodPost, "/element", object{"using": "css selector", "value": selector}, &element)
	for _, id := range element {
		b.command(http.MethodPost, "/element/"+id+"/value", object{"text": keys}, nil)
	}
}

func (b *browser) screenshot() (png []byte) {
	b.command(http.MethodGet, "/screenshot", nil, &png)
	return png
}
