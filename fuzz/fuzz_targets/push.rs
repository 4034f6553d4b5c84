//! A git push: its commands and its pack, and a remote's answer about it. Also SSH commands, and
//! objects to sign.
#![cfg_attr(fuzzing, no_main)]

use keyfence_proxy::{
    git::{CommandsReader, Descent, History, Inquiry, describe_object},
    ssh,
};

keyfence_fuzz::target!(check);

/// What has arrived of `input`, after each few bytes.
fn arrivals(input: &[u8]) -> impl Iterator<Item = &[u8]> {
    (0..input.len()).step_by(7).filter_map(|length| input.get(..length)).chain([input])
}

fn check(input: &[u8]) -> Option<()> {
    if let Ok(command) = ssh::Command::parse(input) {
        let text = command.to_string();
        assert!(text.matches([' ', '\'']).count() == 3 && !text.contains(['$', '`', '\\', '\n']));
    }
    assert!(!describe_object(input).unwrap_or_default().contains(char::is_control));

    let (whole, mut reader) = (CommandsReader::default().read(input), CommandsReader::default());
    let piecemeal = arrivals(input).map(|part| reader.read(part)).find(|read| *read != Ok(None));
    assert_eq!(whole, piecemeal.unwrap_or(Ok(None)));

    let commands = whole.ok()??;
    for name in commands.updates.iter().map(|update| &update.name) {
        assert!(name.starts_with("refs/") && !name.contains(".."));
        assert!(!name.contains(|c: char| c.is_ascii_control() || c == ' '));
    }
    let (update, pack) = (commands.updates.first()?, input.get(commands.length..)?);
    let descent = |parts: &mut dyn Iterator<Item = &[u8]>| {
        let mut history = History::new(update.new.kind(), [update.new]);
        parts.take_while(|part| history.read(part)).for_each(drop);
        assert!(history.size() <= 16 << 20);
        history.descent(update.new, update.old) == Descent::Proven
    };
    assert_eq!(descent(&mut [pack].into_iter()), descent(&mut arrivals(pack)));

    let inquiry = || Inquiry::new(update.old, vec![update.new]);
    let mut piecemeal = inquiry();
    assert_eq!(inquiry().hear(pack), pack.chunks(7).find_map(|piece| piecemeal.hear(piece)));
    Some(())
}
