// Package clients runs the client libraries of other languages, and old Go
// clients, against a cluster. scripts/compat-clients builds the programs in the
// folders beside this file, one for each library, and each is started as
//
//	PROGRAM CASE URL...
//
// on a new cluster of three. A program checks its own results and exits with 0
// if they are right. It may wait without a limit, since the test has one.
//
// The case "watch" is the exception: there the test writes, and judges. The
// program prints "watching" whenever its watch of "watch/" is created, and
// "PUT|DELETE KEY=VALUE MOD-REVISION" for each event, and exits after a DELETE.
//
// grpcio has cases of its own, which take a gRPC target in place of the URLs.
package clients
