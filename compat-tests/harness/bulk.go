package harness

import (
	"context"
	"math/rand/v2"

	"golang.org/x/sync/errgroup"
)

// Concurrently calls work with each number below count, on that many workers. The first error
// fails the test.
func Concurrently(t T, workers, count int, work func(i int) error) {
	t.Helper()
	group, ctx := errgroup.WithContext(context.Background())
	group.SetLimit(workers)
	for i := 0; i < count && ctx.Err() == nil; i++ {
		group.Go(func() error { return work(i) })
	}
	Check(t, group.Wait())
}

// RandomValue is the same for the same seed, and does not compress.
func RandomValue(seed, bytes int) []byte {
	value := make([]byte, bytes)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16), byte(seed >> 24)}).Read(value)
	return value
}
