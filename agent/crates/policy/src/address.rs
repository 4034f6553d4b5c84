//! Sorts IP addresses by how far a sandbox may be trusted with them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Class {
    Public,
    /// Reached through an exact host or `allowed_ips`.
    Private,
    /// The host itself, reached only by its special name.
    Loopback,
    /// Link-local, unspecified, multicast and cloud metadata addresses.
    Forbidden,
}

const fn v4(a: u8, b: u8, c: u8, d: u8, length: u8) -> IpNet {
    IpNet::V4(Ipv4Net::new_assert(Ipv4Addr::new(a, b, c, d), length))
}

const fn v6(segments: [u16; 8], length: u8) -> IpNet {
    let [a, b, c, d, e, f, g, h] = segments;
    IpNet::V6(Ipv6Net::new_assert(Ipv6Addr::new(a, b, c, d, e, f, g, h), length))
}

const LOOPBACK: [IpNet; 2] = [v4(127, 0, 0, 0, 8), v6([0, 0, 0, 0, 0, 0, 0, 1], 128)];

const LINK_LOCAL_OR_UNSPECIFIED: [IpNet; 4] = [
    v4(0, 0, 0, 0, 8),
    v4(169, 254, 0, 0, 16),
    v6([0; 8], 128),
    v6([0xfe80, 0, 0, 0, 0, 0, 0, 0], 10),
];

/// Multicast, broadcast, and the metadata services that are not link-local (Alibaba, AWS, Google).
const OTHER_FORBIDDEN: [IpNet; 6] = [
    v4(224, 0, 0, 0, 4),
    v4(255, 255, 255, 255, 32),
    v6([0xff00, 0, 0, 0, 0, 0, 0, 0], 8),
    v4(100, 100, 100, 200, 32),
    v6([0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x254], 128),
    v6([0xfd20, 0xce, 0, 0, 0, 0, 0, 0x254], 128),
];

const PRIVATE: [IpNet; 12] = [
    v4(10, 0, 0, 0, 8),
    v4(100, 64, 0, 0, 10),
    v4(172, 16, 0, 0, 12),
    v4(192, 0, 0, 0, 24),
    v4(192, 0, 2, 0, 24),
    v4(192, 168, 0, 0, 16),
    v4(198, 18, 0, 0, 15),
    v4(198, 51, 100, 0, 24),
    v4(203, 0, 113, 0, 24),
    v4(240, 0, 0, 0, 4),
    v6([0x2001, 0, 0, 0, 0, 0, 0, 0], 23),
    v6([0x2001, 0xdb8, 0, 0, 0, 0, 0, 0], 32),
];

const GLOBAL_UNICAST: IpNet = v6([0x2000, 0, 0, 0, 0, 0, 0, 0], 3);

pub(crate) fn classify(address: IpAddr) -> Class {
    let address = carried_v4(address).map_or(address, IpAddr::V4);
    let within = |nets: &[IpNet]| nets.iter().any(|net| net.contains(&address));
    if within(&LOOPBACK) {
        Class::Loopback
    } else if within(&LINK_LOCAL_OR_UNSPECIFIED) || within(&OTHER_FORBIDDEN) {
        Class::Forbidden
    } else if within(&PRIVATE) || (address.is_ipv6() && !GLOBAL_UNICAST.contains(&address)) {
        Class::Private
    } else {
        Class::Public
    }
}

/// The IPv4 address that an IPv6 address stands for: mapped, translated, compatible, NAT64, 6to4
/// or Teredo.
fn carried_v4(address: IpAddr) -> Option<Ipv4Addr> {
    let IpAddr::V6(address) = address else { return None };
    let join = |high: u16, low: u16| Some(Ipv4Addr::from(u32::from(high) << 16 | u32::from(low)));
    match address.segments() {
        [0, 0, 0, 0, 0, 0, 0, 0 | 1] => None,
        [0, 0, 0, 0, 0, 0 | 0xffff, high, low]
        | [0, 0, 0, 0, 0xffff, 0, high, low]
        | [0x64, 0xff9b, 0 | 1, 0, 0, 0, high, low]
        | [0x2002, high, low, ..] => join(high, low),
        [0x2001, 0, .., high, low] => join(!high, !low),
        _ => None,
    }
}

/// Whether a listed range takes in addresses that no policy may grant.
pub(crate) fn is_off_limits(range: IpNet) -> bool {
    let mut reserved = LOOPBACK.iter().chain(&LINK_LOCAL_OR_UNSPECIFIED);
    let barred = |address| matches!(classify(address), Class::Loopback | Class::Forbidden);
    reserved.any(|net| range.contains(net)) || barred(range.network())
}
