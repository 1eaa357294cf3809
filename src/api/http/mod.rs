//! Routing, and everything that is served as plain HTTP.

pub mod about;
pub mod access;
pub mod gateway;
pub mod health;
pub mod metrics;
pub mod page;
pub mod path;
pub mod response;
pub mod router;
