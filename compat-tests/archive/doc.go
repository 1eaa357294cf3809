// Package archive tests the continuous archive, restoring to a moment, undo, history and the audit
// log. The archive is a local folder here; the package programs uses a real S3 server.
package archive
