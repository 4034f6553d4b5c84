//! How one request is treated.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use h2::Reason;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Manner {
    pub fault: Fault,
    pub at: Point,
    /// Whether the reply announces its length.
    pub sized: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    None,
    /// A pause, after which all goes on.
    Stall,
    /// For a while, the windows of all streams are tiny. In HTTP/1.1 it is a stall.
    Shrink,
    /// RST_STREAM, or in HTTP/1.1 a TCP reset.
    Reset(Reason),
    /// The reply ends properly, but short of its announced length, or in HTTP/1.1 of its last chunk.
    Truncate,
    /// The connection is closed, properly as far as TLS goes.
    HangUp,
    /// A GOAWAY that leaves this request out, as soon as its head has come. In HTTP/1.1, the
    /// connection is closed after the reply, without warning.
    GoAway,
}

/// After so many bytes of a body, or at its last byte if it is shorter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Point {
    Request(usize),
    Reply(usize),
}

impl Manner {
    pub const POLITE: Self = Self::new(Fault::None, Point::Request(0));

    pub const fn new(fault: Fault, at: Point) -> Self {
        Self { fault, at, sized: false }
    }

    pub(super) fn random(seed: u64, path: &str, earlier: usize) -> Self {
        let seed = BuildHasherDefault::<DefaultHasher>::default().hash_one((seed, path, earlier));
        let mut random = fastrand::Rng::with_seed(seed);
        let reasons = [Reason::NO_ERROR, Reason::CANCEL, Reason::INTERNAL_ERROR];
        let fault = match random.u8(..24) {
            0..2 => Fault::Stall,
            2..4 => Fault::Shrink,
            4..7 => Fault::Reset(random.choice(reasons).unwrap()),
            7..10 => Fault::Reset(Reason::REFUSED_STREAM),
            10..12 => Fault::Truncate,
            12 => Fault::HangUp,
            13..15 => Fault::GoAway,
            _ => Fault::None,
        };
        let scale = random.u32(..19);
        let bytes = random.usize(..1 << scale);
        let at = if random.bool() { Point::Request(bytes) } else { Point::Reply(bytes) };
        Self { fault, at, sized: random.bool() }
    }
}
