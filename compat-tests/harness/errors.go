package harness

import (
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// ErrorOf drops a response, and keeps the error that came with it.
func ErrorOf[R any](_ R, err error) error { return err }

// IsUnavailable reports whether err is of the kind that clients retry.
func IsUnavailable(err error) bool { return status.Code(err) == codes.Unavailable }

// SameError reports whether two gRPC errors have the same code and text.
func SameError(a, b error) bool {
	x, y := status.Convert(a), status.Convert(b)
	return x.Code() == y.Code() && x.Message() == y.Message()
}

// WantError fails the test unless got has the code and text of want.
func WantError(t T, got, want error) {
	t.Helper()
	if !SameError(got, want) {
		t.Fatalf("got error: %v\nwant: %v", got, want)
	}
}
