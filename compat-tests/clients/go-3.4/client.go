package main

import (
	"go.etcd.io/etcd/clientv3"
	"go.etcd.io/etcd/clientv3/concurrency"
)

type (
	client = clientv3.Client
	config = clientv3.Config
)

const readWrite = clientv3.PermissionType(clientv3.PermReadWrite)

var (
	newClient, newSession, newMutex = clientv3.New, concurrency.NewSession, concurrency.NewMutex
	compare, value, opGet, opPut    = clientv3.Compare, clientv3.Value, clientv3.OpGet, clientv3.OpPut
	withPrefix, withPrevKV          = clientv3.WithPrefix, clientv3.WithPrevKV
	withLease, withCreatedNotify    = clientv3.WithLease, clientv3.WithCreatedNotify
	descending                      = clientv3.WithSort(clientv3.SortByKey, clientv3.SortDescend)
)
