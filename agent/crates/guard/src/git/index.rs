//! Reads git's index, and changes single bits of it.
//!
//! What a sandbox wrote must mean to the host's git exactly what it means here. So this refuses all that
//! two readers could take differently, and edits in place rather than writing the file anew.

use std::{ffi::OsStr, ops::Range, os::unix::ffi::OsStrExt, path::Path};

/// Ten 32-bit fields, before the object's id.
const STAT_BYTES: usize = 40;
const ASSUME_UNCHANGED: u16 = 0x8000;
const EXTENDED: u16 = 0x4000;
const NAME_LENGTH: u16 = 0x0fff;
const SKIP_WORKTREE: u16 = 0x4000;
/// Far more than the paths of any index come to, once their shared starts are spelled out.
const MOST_NAME_BYTES: usize = 1 << 30;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Hash {
    #[default]
    Sha1,
    Sha256,
}

impl Hash {
    fn length(self) -> usize {
        if self == Self::Sha1 { 20 } else { 32 }
    }

    fn of(self, bytes: &[u8]) -> Vec<u8> {
        match self {
            Self::Sha1 => boring::sha::sha1(bytes).into(),
            Self::Sha256 => boring::sha::sha256(bytes).into(),
        }
    }
}

#[derive(Default)]
pub struct Index {
    bytes: Vec<u8>,
    hash: Hash,
    names: Vec<u8>,
    /// Where each entry starts in `bytes`, and its path in `names`.
    entries: Vec<(usize, Range<usize>)>,
    /// The id of the file that holds the rest of a split index.
    pub shared: Option<String>,
    is_changed: bool,
}

#[derive(Clone, Copy)]
pub struct Entry<'a> {
    index: &'a Index,
    start: usize,
    pub name: &'a [u8],
}

/// Some entries that follow each other.
pub struct Span<'a> {
    index: &'a Index,
    entries: &'a [(usize, Range<usize>)],
}

impl Span<'_> {
    pub fn has(&self, name: &[u8]) -> bool {
        self.entries.binary_search_by(|entry| self.index.entry(entry).name.cmp(name)).is_ok()
    }
}

impl Index {
    pub fn parse(mut bytes: Vec<u8>, hash: Hash) -> Option<Self> {
        // With this extension git reads entries from where a table says, rather than one after another.
        let end_marker = |bytes: &[u8]| {
            let start = bytes.len().checked_sub(2 * hash.length() + 12)?;
            bytes.get(start..)?.starts_with(b"EOIE").then_some(start)
        };
        let marker = end_marker(&bytes);
        if let Some(start) = marker {
            bytes.drain(start..bytes.len() - hash.length());
        }
        if end_marker(&bytes).is_some() {
            return None;
        }
        let mut index = Self { bytes, hash, is_changed: marker.is_some(), ..Self::default() };
        let end = index.read_entries()?;
        index.read_extensions(end).map(|()| index)
    }

    fn read_entries(&mut self) -> Option<usize> {
        let version = self.number(4).filter(|version| (2..=4).contains(version))?;
        let count = self.number(8).filter(|_| self.bytes.starts_with(b"DIRC"))?;
        let (mut at, mut previous) = (12, 0..0);
        for _ in 0..count {
            let (start, name_start) = (at, self.names.len());
            let flags = self.half(start + STAT_BYTES + self.hash.length())?;
            at += STAT_BYTES + self.hash.length() + if flags & EXTENDED == 0 { 2 } else { 4 };
            if version == 4 {
                let kept = previous.len().checked_sub(varint(&self.bytes, &mut at)?)?;
                self.names.extend_from_within(previous.start..previous.start + kept);
            }
            let rest = self.bytes.get(at..)?;
            let suffix = rest.get(..rest.iter().position(|byte| *byte == 0)?)?;
            self.names.extend_from_slice(suffix);
            at += suffix.len() + 1;
            if version != 4 {
                at = start + (at - start).next_multiple_of(8);
            }
            previous = name_start..self.names.len();
            let stated = usize::from(flags & NAME_LENGTH);
            if stated != previous.len().min(NAME_LENGTH.into()) || previous.end > MOST_NAME_BYTES {
                return None;
            }
            self.entries.push((start, previous.clone()));
        }
        Some(at)
    }

    fn read_extensions(&mut self, mut at: usize) -> Option<()> {
        let end = self.bytes.len().checked_sub(self.hash.length())?;
        while at < end {
            if self.bytes.get(at..)?.starts_with(b"link") {
                let id = self.bytes.get(at + 8..at + 8 + self.hash.length())?;
                self.shared = Some(id.iter().map(|byte| format!("{byte:02x}")).collect());
            }
            at += 8 + self.number(at + 4)? as usize;
        }
        (at == end).then_some(())
    }

    fn number(&self, at: usize) -> Option<u32> {
        Some(u32::from_be_bytes(*self.bytes.get(at..)?.first_chunk()?))
    }

    fn half(&self, at: usize) -> Option<u16> {
        Some(u16::from_be_bytes(*self.bytes.get(at..)?.first_chunk()?))
    }

    fn entry(&self, (start, name): &(usize, Range<usize>)) -> Entry<'_> {
        Entry { index: self, start: *start, name: self.names.get(name.clone()).unwrap_or_default() }
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        self.entries.iter().map(|entry| self.entry(entry))
    }

    /// An entry that git would never have written: out of order, or with a path that leaves the checkout.
    pub fn oddity(&self) -> Option<Entry<'_>> {
        // A split index begins with entries whose paths are in its other part.
        let named =
            self.entries().skip_while(|entry| self.shared.is_some() && entry.name.is_empty());
        let mut previous: &[u8] = b"";
        named.into_iter().find(|entry| {
            entry.has_odd_path() || std::mem::replace(&mut previous, entry.name) > entry.name
        })
    }

    /// The first entry whose path is `name` or sorts after it.
    fn first_from(&self, name: &[u8]) -> Option<Entry<'_>> {
        let position = self.entries.partition_point(|entry| self.entry(entry).name < name);
        self.entries.get(position).map(|entry| self.entry(entry))
    }

    pub fn starting_with(&self, start: &[u8]) -> Span<'_> {
        let first = self.entries.partition_point(|entry| self.entry(entry).name < start);
        let rest = self.entries.get(first..).unwrap_or_default();
        let count = rest.partition_point(|entry| self.entry(entry).name.starts_with(start));
        Span { index: self, entries: rest.get(..count).unwrap_or_default() }
    }

    pub fn find(&self, name: &[u8]) -> Option<Entry<'_>> {
        self.first_from(name).filter(|entry| entry.name == name)
    }

    pub fn has_beneath(&self, folder: &[u8]) -> bool {
        let start = [folder, b"/"].concat();
        self.first_from(&start).is_some_and(|entry| entry.name.starts_with(&start))
    }

    /// Sets or clears "assume unchanged" on the chosen submodules. Git looks into none that has it set.
    pub fn assume_unchanged(&mut self, is_set: bool, mut is_chosen: impl FnMut(Entry) -> bool) {
        let others =
            self.entries().filter(|entry| entry.is_submodule() && entry.is_assumed() != is_set);
        let chosen = others.filter(|entry| is_chosen(*entry));
        for at in Vec::from_iter(chosen.map(|entry| entry.flags_at())) {
            if let Some(byte) = self.bytes.get_mut(at) {
                *byte ^= ASSUME_UNCHANGED.to_be_bytes()[0];
                self.is_changed = true;
            }
        }
    }

    pub fn is_changed(&self) -> bool {
        self.is_changed
    }

    /// Whether the same is staged in both, whatever they note of the files' times.
    pub fn stages_the_same_as(&self, other: &Self) -> bool {
        self.entries().map(Entry::staged).eq(other.entries().map(Entry::staged))
    }

    pub fn into_bytes(mut self) -> Vec<u8> {
        if self.is_changed {
            self.bytes.truncate(self.bytes.len() - self.hash.length());
            self.bytes.extend(self.hash.of(&self.bytes));
        }
        self.bytes
    }
}

impl<'a> Entry<'a> {
    pub fn path(self) -> &'a Path {
        OsStr::from_bytes(self.name).as_ref()
    }

    fn flags_at(self) -> usize {
        self.start + STAT_BYTES + self.index.hash.length()
    }

    fn id(self) -> Option<&'a [u8]> {
        self.index.bytes.get(self.start + STAT_BYTES..self.flags_at())
    }

    fn mode(self) -> u32 {
        self.index.number(self.start + 24).unwrap_or_default()
    }

    fn staged(self) -> impl PartialEq + use<'a> {
        (self.name, self.mode(), self.id(), self.is_watched())
    }

    fn has_flag(self, offset: usize, flag: u16) -> bool {
        self.index.half(self.flags_at() + offset).is_some_and(|flags| flags & flag != 0)
    }

    pub fn is_submodule(self) -> bool {
        self.mode() & 0o170_000 == 0o160_000
    }

    pub fn is_assumed(self) -> bool {
        self.has_flag(0, ASSUME_UNCHANGED)
    }

    /// Whether git looks at the file at all.
    pub fn is_watched(self) -> bool {
        let is_skipped = self.has_flag(0, EXTENDED) && self.has_flag(2, SKIP_WORKTREE);
        !self.is_assumed() && !is_skipped
    }

    /// Whether git would take a file with this size and time for unchanged, without reading it.
    pub fn vouches_for(self, size: u64, seconds: i64) -> bool {
        [(8, seconds as u32), (36, size as u32)]
            .into_iter()
            .all(|(offset, value)| self.index.number(self.start + offset) == Some(value))
    }

    /// Whether this is its content, but for the ends of its lines.
    pub fn has_content(self, content: &[u8]) -> bool {
        let is_it = |content: &[u8]| {
            let object = [format!("blob {}\0", content.len()).as_bytes(), content].concat();
            self.id() == Some(&self.index.hash.of(&object))
        };
        is_it(content)
            || str::from_utf8(content)
                .is_ok_and(|text| is_it(text.replace("\r\n", "\n").as_bytes()))
    }

    /// Git does not check the paths in its own index before it writes files at them.
    fn has_odd_path(self) -> bool {
        let is_odd =
            |part: &[u8]| matches!(part, b"" | b"." | b"..") || part.eq_ignore_ascii_case(b".git");
        // A sparse index lists whole folders.
        let of_folder = self.name.strip_suffix(b"/").filter(|_| self.mode() == 0o040_000);
        of_folder.unwrap_or(self.name).split(|byte| *byte == b'/').any(is_odd)
    }
}

fn varint(bytes: &[u8], at: &mut usize) -> Option<usize> {
    let mut value = 0_usize;
    loop {
        let byte = *bytes.get(*at)?;
        *at += 1;
        value = value.checked_add((byte & 0x7f).into())?;
        if byte & 0x80 == 0 {
            return Some(value);
        }
        value = value.checked_add(1)?.checked_mul(128)?;
    }
}

#[cfg(test)]
mod tests {
    use std::{fs, process::Command};

    use super::*;

    /// Returns what a script printed.
    fn sh(folder: &Path, script: &str) -> String {
        let mut sh = Command::new("sh");
        sh.args(["-ec", script]).current_dir(folder).env("GIT_CONFIG_GLOBAL", "/dev/null");
        let output = sh.output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    fn written_by_git(format: &str, version: u8) -> (tempfile::TempDir, Vec<u8>) {
        let folder = tempfile::tempdir().unwrap();
        sh(
            folder.path(),
            &format!(
                "git init -q --object-format={format}; git config index.threads 2; mkdir -p a/b
                 long=a/$(printf %0200d 0); for f in a/b/one a/b/two $long z; do echo text >$f; done
                 git add .; git update-index --skip-worktree z
                 git update-index --add --cacheinfo 160000,$(git hash-object z),lib --index-version {version}"
            ),
        );
        let bytes = fs::read(folder.path().join(".git/index")).unwrap();
        (folder, bytes)
    }

    #[test]
    fn git_and_we_read_each_others_index_in_every_format() {
        for (format, hash, version) in
            [("sha1", Hash::Sha1, 3), ("sha1", Hash::Sha1, 4), ("sha256", Hash::Sha256, 3)]
        {
            let (folder, bytes) = written_by_git(format, version);
            assert!(bytes.windows(4).any(|word| word == b"EOIE"));
            let mut index = Index::parse(bytes, hash).unwrap();
            let listed = index.entries().map(|entry| format!("{}\n", entry.path().display()));
            assert_eq!(String::from_iter(listed), sh(folder.path(), "git ls-files"));
            assert!(index.has_beneath(b"a/b") && !index.has_beneath(b"a/b/o"));
            let one = index.find(b"a/b/one").unwrap();
            assert!(
                one.has_content(b"text\r\n") && !one.has_content(b"other\n") && one.is_watched()
            );
            assert!(!index.find(b"z").unwrap().is_watched());

            index.assume_unchanged(true, |_| true);
            fs::write(folder.path().join(".git/index"), index.into_bytes()).unwrap();
            assert_eq!(
                sh(folder.path(), "git fsck; git ls-files -v lib a/b/one"),
                "H a/b/one\nh lib\n"
            );
        }
    }

    #[test]
    fn a_damaged_index_is_refused_or_read_but_never_a_panic() {
        let mut random = fastrand::Rng::with_seed(17);
        let (mut refused, samples) = (0, [3, 4].map(|version| written_by_git("sha1", version).1));
        for round in 0..4000 {
            let mut bytes = samples[round % 2].clone();
            let at = random.usize(..bytes.len());
            if random.bool() {
                bytes[at] = random.u8(..)
            } else {
                bytes.truncate(at)
            }
            match Index::parse(bytes, Hash::Sha1) {
                Some(index) => assert!(index.entries().all(|entry| !entry.name.contains(&0))),
                None => refused += 1,
            }
        }
        assert!(refused > 2000, "{refused}");
    }
}
