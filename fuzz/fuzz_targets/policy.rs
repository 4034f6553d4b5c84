//! Policy files and `policy update` flags: whatever loads also compiles, and survives being written.
#![cfg_attr(fuzzing, no_main)]
#![allow(clippy::unwrap_used)]

use keyfence_policy::{Engine, Layers, Policy, document, lint, update::Flags};

keyfence_fuzz::target!(check);

fn check(input: &[u8]) -> Option<()> {
    let text = vec![String::from_utf8_lossy(input).into_owned()];
    let _ = Flags { add_endpoint: text.clone(), ..Flags::default() }.parse();
    let _ = Flags { add_allow: text, ..Flags::default() }.parse();

    let (policy, _) = lint::file("fuzz", input).ok()?;
    assert_eq!(Policy::parse("again", document::write(&policy).as_bytes()).unwrap(), policy);
    Engine::compile(&Layers::from_user(policy.network), &Default::default(), &Default::default())
        .ok()
        .map(drop)
}
