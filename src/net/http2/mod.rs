//! Serving HTTP/2.

pub mod gather;
pub mod streams;
