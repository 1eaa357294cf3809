package harness

import (
	"context"
	"fmt"
	"os"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
)

// AwaitArchived waits until the member, as the archive's writer, reports that its revision can be
// restored.
func (m *Member) AwaitArchived() {
	m.t.Helper()
	revision := m.MustRange(&pb.RangeRequest{Key: []byte("any")}).Header.Revision
	Eventually(m.t, fmt.Sprint("the archive to reach revision ", revision), func() error {
		metrics := Scrape(m.t, m.ClientURL())
		first, last := metrics[`chainfire_archive_window_revision{end="first"}`], metrics[`chainfire_archive_window_revision{end="last"}`]
		if first == 0 || int64(last) < revision {
			return fmt.Errorf("its window is from %v to %v", first, last)
		}
		return nil
	})
}

// RestoreArgs is the command line that restores the member from an archive, as a cluster of one.
func (m *Member) RestoreArgs(url string, flags ...string) []string {
	return append([]string{
		"snapshot", "restore", "--from-archive=" + url, "--name=" + m.Name, "--data-dir=" + m.DataDir,
		"--initial-cluster=" + m.Name + "=" + m.PeerURL(), "--initial-advertise-peer-urls=" + m.PeerURL(),
	}, flags...)
}

// Destroy kills the member, and deletes its data.
func (m *Member) Destroy() {
	m.t.Helper()
	m.Kill()
	Check(m.t, os.RemoveAll(m.DataDir))
}

// RestoreFromArchive replaces the member with a restored cluster of one, and returns what the
// restore printed.
func (m *Member) RestoreFromArchive(url string, flags ...string) string {
	m.t.Helper()
	m.Destroy()
	output, err := m.Binary.Run(m.RestoreArgs(url, flags...)...)
	Check(m.t, err)
	m.Start()
	return output
}

// KeyspaceHash describes the member's answer to HashKV at a revision. 0 means the latest.
func (m *Member) KeyspaceHash(revision int64) string {
	m.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), Timeout)
	defer cancel()
	hash, err := m.HashKV(ctx, &pb.HashKVRequest{Revision: revision})
	Check(m.t, err)
	return fmt.Sprintf("hash %d at revision %d, compacted at %d", hash.Hash, hash.HashRevision, hash.CompactRevision)
}
