//! Downloads from a sandbox: whatever the archive says, only the target is written.
#![cfg_attr(fuzzing, no_main)]
#![allow(clippy::unwrap_used)]

use keyfence_sandbox::init::transfer::unpack;

const BLOCK: usize = 512;
const CHECKSUM: std::ops::Range<usize> = 148..156;

keyfence_fuzz::target!(check);

fn check(input: &[u8]) -> Option<()> {
    // No mutation would get past the checksums, so they are put right.
    let mut archive = input.to_vec();
    for block in archive.chunks_exact_mut(BLOCK).filter(|block| block.first() != Some(&0)) {
        block.get_mut(CHECKSUM)?.fill(b' ');
        let sum: u32 = block.iter().copied().map(u32::from).sum();
        block.get_mut(CHECKSUM)?.copy_from_slice(format!("{sum:07o}\0").as_bytes());
    }
    let folder = tempfile::tempdir().unwrap();
    let outcome = unpack(archive.as_slice(), "target".as_ref(), folder.path());
    assert!(folder.path().read_dir().unwrap().all(|entry| entry.unwrap().file_name() == "target"));
    outcome.ok()
}
