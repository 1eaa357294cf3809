"""Cases for grpcio itself, on the stubs that aetcd ships. The argument is a gRPC target.

gRPC's C core sends the rest of a target as :authority, be it a list of addresses or a socket's path.
"""

import sys
import time

import grpc
from aetcd.rpc import rpc_pb2 as pb
from aetcd.rpc import rpc_pb2_grpc as stubs

from expect import equal


def calls(channel: grpc.Channel) -> None:
    """Makes unary calls, and opens both kinds of stream."""
    kv, lease = stubs.KVStub(channel), stubs.LeaseStub(channel)
    granted = lease.LeaseGrant(pb.LeaseGrantRequest(TTL=600))
    revision = kv.Put(pb.PutRequest(key=b"k", value=b"v", lease=granted.ID)).header.revision
    equal([each.value for each in kv.Range(pb.RangeRequest(key=b"k")).kvs], [b"v"])
    equal(next(lease.LeaseKeepAlive(iter([pb.LeaseKeepAliveRequest(ID=granted.ID)]))).TTL, 600)

    create = pb.WatchRequest(create_request=pb.WatchCreateRequest(key=b"k", start_revision=revision))
    responses = stubs.WatchStub(channel).Watch(iter([create]))
    equal(next(responses).created, True)
    equal([event.kv.value for event in next(responses).events], [b"v"])
    responses.cancel()


def failover(channel: grpc.Channel) -> None:
    """Names the member in use, which the test then kills, and goes on through another."""

    def member() -> int | None:
        try:
            return int(stubs.KVStub(channel).Put(pb.PutRequest(key=b"probe")).header.member_id)
        except grpc.RpcError as error:
            equal(error.code(), grpc.StatusCode.UNAVAILABLE)
            return None

    first = member()
    print(f"using {first}", flush=True)
    while member() in (first, None):
        time.sleep(0.1)
    calls(channel)


if __name__ == "__main__":
    with grpc.insecure_channel(sys.argv[2]) as channel:
        {"calls": calls, "failover": failover}[sys.argv[1]](channel)
