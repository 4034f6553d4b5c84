//! Decodes the kernel's record of the programs that led to a process.

use std::time::{Duration, SystemTime};

use keyfence_abi as abi;

use crate::bpf::monotonic_now;

/// The program that a process runs, and those that led to it, nearest first.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Lineage(Vec<Image>);

/// One `execve`, as the kernel saw it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Image {
    /// The binary's real path in the sandbox. A file with no path there, such as a memfd, has none.
    pub path: Option<String>,
    /// The name that `execve` was given: a script, a symlink, anything.
    pub name: String,
    /// Whether `name` was a script, and `path` is its interpreter.
    pub script: bool,
    /// Whether it replaced the next image in the same process, rather than being its child.
    pub replaced: bool,
    /// Whether `LD_PRELOAD` or `LD_AUDIT` was set.
    pub preloaded: bool,
    /// Whether the environment was too large to check.
    pub unchecked: bool,
    /// The value of `LD_LIBRARY_PATH`.
    pub library_path: String,
    /// Major and minor.
    pub device: (u32, u32),
    pub inode: u64,
    /// The binary's change time when it was started, as seconds and nanoseconds.
    pub changed: (i64, u32),
    /// On the monotonic clock.
    pub started: Duration,
}

impl Lineage {
    /// Decodes as many whole images as there are, and at least one.
    pub fn parse(mut bytes: &[u8]) -> Option<Self> {
        let images: Vec<Image> = std::iter::from_fn(|| Image::parse(&mut bytes)).collect();
        (!images.is_empty()).then_some(Self(images))
    }

    pub fn images(&self) -> &[Image] {
        &self.0
    }
}

impl Image {
    fn parse(bytes: &mut &[u8]) -> Option<Self> {
        let header = bytes.split_off(..size_of::<abi::Image>())?;
        let header: abi::Image = bytemuck::try_pod_read_unaligned(header).ok()?;
        let mut text = |length: u16| bytes.split_off(..usize::from(length)).map(str::from_utf8);
        let path = text(header.path_length)?;
        let name = text(header.name_length)?;
        let library_path = text(header.library_path_length)?;
        let has = |flag: u16| header.flags & flag != 0;
        // Bytes that are not text are never mended: the result could be another file's name.
        Some(Self {
            path: path.ok().filter(|path| !path.is_empty()).map(str::to_owned),
            name: name.unwrap_or_default().to_owned(),
            script: has(abi::Image::SCRIPT),
            replaced: has(abi::Image::REPLACED),
            preloaded: has(abi::Image::PRELOADED),
            unchecked: has(abi::Image::UNCHECKED) || library_path.is_err(),
            library_path: library_path.unwrap_or_default().to_owned(),
            device: (header.device >> 20, header.device & 0xf_ffff),
            inode: header.inode,
            changed: (header.changed_seconds, header.changed_nanoseconds),
            started: Duration::from_nanos(header.started),
        })
    }

    /// When it started, on the clock that files are stamped with.
    pub fn start_time(&self) -> SystemTime {
        SystemTime::now() - monotonic_now().saturating_sub(self.started)
    }
}

#[cfg(test)]
mod tests {
    use bytemuck::Zeroable;

    use super::*;

    fn encode(path: &[u8], name: &[u8], library_path: &[u8], flags: u16) -> Vec<u8> {
        let header = abi::Image {
            flags,
            device: 254 << 20 | 3,
            path_length: path.len() as u16,
            name_length: name.len() as u16,
            library_path_length: library_path.len() as u16,
            ..Zeroable::zeroed()
        };
        [bytemuck::bytes_of(&header), path, name, library_path].concat()
    }

    #[test]
    fn an_ancestor_that_was_cut_short_is_left_out_whole() {
        let first = encode(b"/usr/bin/node", b"/usr/bin/npm", b"/opt/lib", abi::Image::SCRIPT);
        let both = [first.clone(), encode(b"/usr/bin/ghost", b"ghost", b"", 0)].concat();
        for length in first.len()..both.len() {
            let lineage = Lineage::parse(&both[..length]).unwrap();
            let [only] = lineage.images() else { panic!("{lineage:?}") };
            assert_eq!(only.path.as_deref(), Some("/usr/bin/node"));
            assert_eq!((&*only.name, &*only.library_path), ("/usr/bin/npm", "/opt/lib"));
            assert_eq!((only.script, only.device), (true, (254, 3)));
        }
        assert_eq!(Lineage::parse(&both).unwrap().images().len(), 2);
        assert_eq!(Lineage::parse(&first[..first.len() - 1]), None);
    }

    #[test]
    fn bytes_that_are_not_text_name_nothing_and_earn_no_trust() {
        let lineage = Lineage::parse(&encode(b"/bin/\xff", b"\xff", b"/\xff", 0)).unwrap();
        let image = &lineage.images()[0];
        assert_eq!((&image.path, &*image.name, image.unchecked), (&None, "", true));
    }
}
