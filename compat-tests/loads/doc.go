// Package loads holds loads that are hard on a server, but that an honest client may make. Each
// runs on etcd too.
//
// As a test, a load runs at a small size and checks behaviour: nothing is lost, dropped or cut off,
// and work is counted, never timed. With -full it runs at the size at which its cost shows, and
// -scale multiplies that. With -costs it runs at that size on etcd and then on the server under
// test, and a table gives the CPU time and the peak resident memory of each.
//
//	func TestManyKeys(t *testing.T) {
//		run(t, func(t *trial) {
//			m := t.start(1).Members[0]
//			keys := size(1_000, 100_000)
//			t.fill(m, "k/", keys, 100)
//			t.measure(func() {
//				if got := m.MustRange(harness.Prefix("k/")).Count; got != int64(keys) {
//					t.Fatalf("listed %d keys, want %d", got, keys)
//				}
//			})
//		})
//	}
package loads
