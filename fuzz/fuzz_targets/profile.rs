//! Profiles and the login files of other tools: a profile that loads survives being exported.
#![cfg_attr(fuzzing, no_main)]
#![allow(clippy::unwrap_used)]

use keyfence_provider::{Profile, discover, profile::builtin};

keyfence_fuzz::target!(check);

fn check(input: &[u8]) -> Option<()> {
    for id in ["claude-sso", "github"] {
        let _ = discover(
            builtin::get(id).unwrap(),
            &Default::default(),
            "/home".as_ref(),
            &|_| None,
            &|_| Ok(input.to_vec()),
        );
    }
    let profile = Profile::parse("fuzz", input).ok()?.profile;
    assert_eq!(Profile::parse("again", profile.to_yaml().as_bytes()).unwrap().profile, profile);
    Some(())
}
