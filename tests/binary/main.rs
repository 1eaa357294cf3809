//! Tests the binary and the two libraries from the outside, as their users use them.

mod client;
mod consistency;
mod docs;
mod embedded;
mod fleet;
mod formats;
mod operator;
mod services;
mod startup;
mod work_dir;
mod workers;
