package harness

import "time"

// Timeout bounds every wait for something that is expected to happen.
const Timeout = 30 * time.Second

// Eventually polls check until it succeeds, and fails the test with its last
// error when Timeout runs out.
func Eventually(t T, what string, check func() error) {
	t.Helper()
	deadline := time.Now().Add(Timeout)
	for {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("waited %v for %s: %v", Timeout, what, err)
		}
		time.Sleep(20 * time.Millisecond)
	}
}

// Check fails the test if err is not nil.
func Check(t T, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}
