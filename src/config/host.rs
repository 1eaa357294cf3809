//! Finds the address at which other machines can most likely reach this one.

use std::fs;
use std::net::IpAddr;

/// Returns the IPv4 address of the interface that has the default route. As in etcd, this works
/// only on Linux.
pub fn default_address() -> Option<IpAddr> {
    let routes = fs::read_to_string("/proc/net/route").ok()?;
    let name = default_interface(&routes)?;
    let interfaces = if_addrs::get_if_addrs().ok()?;
    interfaces
        .iter()
        .filter(|interface| interface.name == name)
        .map(|interface| interface.ip())
        .find(IpAddr::is_ipv4)
}

/// Returns the interface of the first default route, which the kernel ranks as the best.
fn default_interface(routes: &str) -> Option<&str> {
    routes.lines().find_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [name, "00000000", _, _, _, _, _, "00000000", ..] => Some(name),
        _ => None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_route_has_no_destination_and_no_mask() {
        let routes = "Iface Destination Gateway Flags RefCnt Use Metric Mask MTU\n\
                      tun0 00000000 0100080A 0003 0 0 0 00000080 0\n\
                      eth1 00000000 0100000A 0003 0 0 0 00000000 0\n";
        assert_eq!(default_interface(routes), Some("eth1"));
        assert_eq!(default_interface(""), None);
    }
}
