// Package mixed runs clusters that have both etcd and Chainfire members, and moves members from
// one kind to the other.
package mixed
