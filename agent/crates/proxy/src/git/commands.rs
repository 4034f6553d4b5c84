//! Reads what comes before a push's pack: its updates of refs, and its options.
//!
//! Whatever a server could read differently is refused. Reasons are fixed text, since they are logged.

use gix_hash::ObjectId;
use gix_packetline::{
    PacketLineRef,
    decode::{Stream, streaming},
};

/// Some ten thousand refs.
const MOST_BYTES: usize = 1 << 20;
const MOST_OPTIONS: usize = 64;
const OPTIONS: &str = "push-options";
const GARBLED: &str = "this is not a git push";

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Commands {
    pub updates: Vec<Command>,
    pub options: Vec<String>,
    capabilities: String,
    /// Where the pack begins.
    pub length: usize,
}

/// The server makes it only if the ref is still at `old`. A null id means that there is no such ref.
#[derive(Debug, PartialEq, Eq)]
pub struct Command {
    pub old: ObjectId,
    pub new: ObjectId,
    pub name: String,
}

#[derive(Default)]
pub struct CommandsReader {
    commands: Commands,
    is_at_options: bool,
}

impl Commands {
    pub fn asks_for(&self, capability: &str) -> bool {
        self.capabilities.split(' ').any(|asked| asked == capability)
    }
}

impl CommandsReader {
    /// Goes on from where it stopped in `push`, which is all that has arrived. `None` asks for more.
    pub fn read(&mut self, push: &[u8]) -> Result<Option<Commands>, &'static str> {
        loop {
            let rest = push.get(self.commands.length..).unwrap_or_default();
            let Stream::Complete { line, bytes_consumed } = streaming(rest).or(Err(GARBLED))?
            else {
                return Ok(None);
            };
            self.commands.length += bytes_consumed;
            match line {
                _ if self.commands.length > MOST_BYTES => {
                    return Err("the push names too many refs; make it in parts");
                }
                PacketLineRef::Data(line) => {
                    let line = str::from_utf8(line).or(Err("a ref or an option is not UTF-8"))?;
                    self.take(line.strip_suffix('\n').unwrap_or(line))?;
                }
                PacketLineRef::Flush if !self.is_at_options && self.commands.asks_for(OPTIONS) => {
                    self.is_at_options = true;
                }
                PacketLineRef::Flush => return Ok(Some(std::mem::take(&mut self.commands))),
                _ => return Err(GARBLED),
            }
        }
    }

    fn take(&mut self, line: &str) -> Result<(), &'static str> {
        let commands = &mut self.commands;
        if self.is_at_options {
            if line.contains(char::is_control) || commands.options.len() == MOST_OPTIONS {
                return Err("the push options are too many, or hold a control character");
            }
            commands.options.push(line.to_owned());
            return Ok(());
        }
        if let Some(boundary) = line.strip_prefix("shallow ") {
            return id(boundary).map(drop);
        }
        let line = match line.split_once('\0') {
            Some(("push-cert", _)) => {
                return Err("a signed push is not judged; leave out --signed");
            }
            Some((line, listed)) if commands.updates.is_empty() && are_plain(listed) => {
                commands.capabilities = listed.to_owned();
                line
            }
            Some(_) => return Err(GARBLED),
            None => line,
        };
        commands.updates.push(command(line)?);
        Ok(())
    }
}

/// Whether every server would agree on whether options follow.
fn are_plain(capabilities: &str) -> bool {
    capabilities.bytes().all(|byte| matches!(byte, b' '..=b'~'))
        && capabilities.split(' ').all(|word| word == OPTIONS || !word.contains(OPTIONS))
}

fn command(line: &str) -> Result<Command, &'static str> {
    let (old, rest) = line.split_once(' ').ok_or(GARBLED)?;
    let (new, name) = rest.split_once(' ').ok_or(GARBLED)?;
    let (old, new) = (id(old)?, id(new)?);
    if old.kind() != new.kind() {
        return Err(GARBLED);
    }
    if !name.starts_with("refs/") || gix_validate::reference::name(name.into()).is_err() {
        return Err("a ref has a name that git does not allow");
    }
    Ok(Command { old, new, name: name.to_owned() })
}

fn id(hex: &str) -> Result<ObjectId, &'static str> {
    ObjectId::from_hex(hex.as_bytes()).or(Err(GARBLED))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each line as a packet, with `@` for a pair of ids, and a flush for an empty one.
    fn read(lines: &[&str]) -> Result<Option<Commands>, &'static str> {
        let ids = format!("{} {}", "1".repeat(40), "2".repeat(40));
        let packet = |line: &&str| match line.replace('@', &ids) {
            line if line.is_empty() => "0000".to_owned(),
            line => format!("{:04x}{line}", line.len() + 4),
        };
        let bytes = String::from_iter(lines.iter().map(packet)).into_bytes();
        let mut reader = CommandsReader::default();
        let mut outcomes = (0..=bytes.len()).map(|length| reader.read(&bytes[..length]));
        outcomes.find(|outcome| *outcome != Ok(None)).unwrap_or(Ok(None))
    }

    #[test]
    fn options_follow_only_where_they_were_announced() {
        let lines = ["@ refs/heads/a\0 atomic push-options", "@ refs/tags/b\n", "", "ci.skip", ""];
        let commands = read(&lines).unwrap().unwrap();
        let names = Vec::from_iter(commands.updates.iter().map(|update| &update.name));
        assert_eq!(names, ["refs/heads/a", "refs/tags/b"]);
        assert_eq!(commands.options, ["ci.skip"]);
        assert_eq!(read(&lines[..4]), Ok(None));
        assert!(
            read(&["@ refs/heads/a\0 atomic", "", "ci.skip", ""])
                .unwrap()
                .unwrap()
                .options
                .is_empty()
        );
    }

    #[test]
    fn what_a_server_could_read_otherwise_is_refused() {
        for lines in [
            ["@ refs/heads/a", "@ refs/heads/b\0push-options"],
            ["@ refs/heads/a\0atomic\tpush-options", ""],
            ["@ refs/heads/a\0push-options=1", ""],
            ["@ refs/heads/agent/../main", ""],
            ["@ refs/heads/a b", ""],
            ["@ refs/heads/a\n\n", ""],
            ["@ HEAD", ""],
            ["push-cert\0atomic", "@ refs/heads/main"],
            ["push-cert", "@ refs/heads/main"],
            ["shallow 1111111111111111111111111111111111111111\0push-options", ""],
        ] {
            assert!(read(&lines).is_err(), "{lines:?}");
        }
    }
}
