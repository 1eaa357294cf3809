package harness

import (
	"io"
	"net/http"
	"strconv"
	"strings"
)

var scraper = &http.Client{Timeout: Timeout, Transport: &http.Transport{DisableKeepAlives: true}}

// Scrape reads the metrics at a member's URL. Each series is named as on its line.
func Scrape(t T, url string) map[string]float64 {
	t.Helper()
	resp, err := scraper.Get(url + "/metrics")
	Check(t, err)
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	Check(t, err)

	all := map[string]float64{}
	for line := range strings.Lines(string(text)) {
		if cut := strings.LastIndex(line, " "); cut > 0 && line[0] != '#' {
			all[line[:cut]], err = strconv.ParseFloat(strings.TrimSpace(line[cut:]), 64)
			Check(t, err)
		}
	}
	return all
}
