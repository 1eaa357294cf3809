//! The binary and the two libraries, as their users meet them.

mod client;
mod consistency;
mod docs;
mod embedded;
mod fleet;
mod formats;
mod home;
mod operator;
mod services;
mod startup;
mod workers;
