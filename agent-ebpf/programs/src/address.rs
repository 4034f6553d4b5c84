//! One view of IPv4 and IPv6 socket addresses, in which IPv4 is always mapped.

use aya_ebpf::programs::SockAddrContext;
use keyfence_abi::{Address, Peer};

const MAPPED: u32 = 0xffff_u32.to_be();
const LOOPBACK_V4: Address = mapped(0x7f00_0001_u32.to_be());
const LOOPBACK_V6: Address = [0, 0, 0, 1_u32.to_be()];

pub const fn mapped(v4: u32) -> Address {
    [0, 0, MAPPED, v4]
}

#[inline(always)]
fn is_mapped(&[a, b, c, _]: &Address) -> bool {
    a | b == 0 && c == MAPPED
}

/// Loopback, or the unspecified address, which the kernel takes to mean the same.
#[inline(always)]
pub fn is_local(address: &Address) -> bool {
    let [a, b, c, last] = *address;
    let last = u32::from_be(last);
    if is_mapped(address) { last >> 24 == 127 || last == 0 } else { a | b | c == 0 && last <= 1 }
}

/// `port` on the loopback address of `peer`'s own family.
#[inline(always)]
pub fn loopback(peer: &Peer, port: u16) -> Peer {
    let address = if is_mapped(&peer.address) { LOOPBACK_V4 } else { LOOPBACK_V6 };
    Peer { address, port: port.into() }
}

/// Reads a field of a program's context. The verifier allows only whole fields at fixed offsets, so
/// the access is volatile to keep the optimiser from merging or moving it.
macro_rules! load {
    ($context:expr, $($field:tt)+) => {{
        let context = $context;
        // SAFETY: the kernel passes a valid context.
        unsafe { (&raw const (*context).$($field)+).read_volatile() }
    }};
}
pub(crate) use load;

macro_rules! store {
    ($context:expr, $value:expr, $($field:tt)+) => {{
        let (context, value) = ($context, $value);
        // SAFETY: the kernel passes a valid context, and lets these programs write the address.
        unsafe { (&raw mut (*context).$($field)+).write_volatile(value) }
    }};
}

/// The address that a system call was given, or is about to return.
pub struct UserAddress<const V6: bool>(pub SockAddrContext);

impl<const V6: bool> UserAddress<V6> {
    #[inline(always)]
    pub fn get(&self) -> Peer {
        let context = self.0.sock_addr;
        let address = if V6 {
            [
                load!(context, user_ip6[0]),
                load!(context, user_ip6[1]),
                load!(context, user_ip6[2]),
                load!(context, user_ip6[3]),
            ]
        } else {
            mapped(load!(context, user_ip4))
        };
        Peer { address, port: u16::from_be(load!(context, user_port) as u16).into() }
    }

    #[inline(always)]
    pub fn set(&self, peer: &Peer) {
        let context = self.0.sock_addr;
        if V6 {
            store!(context, peer.address[0], user_ip6[0]);
            store!(context, peer.address[1], user_ip6[1]);
            store!(context, peer.address[2], user_ip6[2]);
            store!(context, peer.address[3], user_ip6[3]);
        } else {
            store!(context, peer.address[3], user_ip4);
        }
        store!(context, u32::from((peer.port as u16).to_be()), user_port);
    }
}
