//! Messages, clients and servers of Chainfire's gRPC API.
//!
//! Packages, names and field numbers are those of etcd v3.7, so either side of a connection can
//! be etcd's. Every `bytes` field is a `bytes::Bytes`, which makes keys and values cheap to share.
//!
//! # Stability
//!
//! The generated Rust types are internal to Chainfire. They follow the versions of prost and tonic
//! that it uses, gain fields as the API grows, and may change in any release. What Chainfire
//! promises is the wire format: the packages, services, methods and field numbers of the `.proto`
//! files. A Rust program should use `chainfire-client`, or generate its own types from those files.

/// The KV, Watch, Lease, Cluster, Maintenance and Auth services.
pub mod etcdserverpb {
    tonic::include_proto!("etcdserverpb");
}

/// Key versions, and the events that watches deliver.
pub mod mvccpb {
    tonic::include_proto!("mvccpb");
}

/// Users, roles and permissions.
pub mod authpb {
    tonic::include_proto!("authpb");
}

/// The Lock service.
pub mod v3lockpb {
    tonic::include_proto!("v3lockpb");
}

/// The Election service.
pub mod v3electionpb {
    tonic::include_proto!("v3electionpb");
}

/// The keys of the gRPC metadata that Chainfire adds. `docs/reference/consistency.md` gives their values.
pub mod metadata {
    /// How fresh a read must be.
    pub const READ: &str = "chainfire-read";
    /// Which members must have a write before it is acknowledged. The response repeats this key.
    pub const WRITE: &str = "chainfire-write";
}

#[doc(hidden)]
pub use chainfire::internal;
pub use chainfire::v1;

// Generated code reaches other packages through `super`, so modules nest as packages do.
mod chainfire {
    /// The services that etcd lacks.
    pub mod v1 {
        tonic::include_proto!("chainfire.v1");
    }

    /// What members send each other and keep on disk. Clients must not rely on it.
    pub mod internal {
        tonic::include_proto!("chainfire.internal");

        /// These messages and the public ones, as an encoded `FileDescriptorSet`.
        pub const FILE_DESCRIPTOR_SET: &[u8] = tonic::include_file_descriptor_set!("all");
    }
}

/// The public API as an encoded `FileDescriptorSet`, for gRPC reflection.
pub const FILE_DESCRIPTOR_SET: &[u8] = tonic::include_file_descriptor_set!("public");
