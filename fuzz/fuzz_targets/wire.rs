//! The binary formats: DNS queries, request framing, lineage records and BTF.
#![cfg_attr(fuzzing, no_main)]
#![allow(clippy::unwrap_used)]

use std::sync::LazyLock;

use keyfence_capture::{Btf, Lineage};
use keyfence_proxy::{Scanner, dns};

static NAMES: LazyLock<dns::Names> = LazyLock::new(|| {
    dns::Names::open("198.18.0.0/15".parse().unwrap(), 1, tempfile::tempfile().unwrap()).unwrap()
});

keyfence_fuzz::target!(check);

fn check(input: &[u8]) -> Option<u32> {
    dns::answer(input, &NAMES);
    if let Some(name) = NAMES.name_of([198, 18, 0, 1].into()) {
        assert!(name.len() <= 253 && name.parse::<std::net::IpAddr>().is_err());
        assert!(
            name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'.' | b'-' | b'_'))
        );
    }
    let mut piecemeal = Scanner::default();
    assert_eq!(
        Scanner::default().scan(input),
        input.chunks(3).filter(|chunk| piecemeal.scan(chunk)).count() > 0
    );
    Lineage::parse(input);
    Btf::parse(input)?.offset("a", "b.c")
}
