//! Reads the commits at the start of a pack, to prove that one descends from another.
//!
//! A commit's id is its hash, so what is read here is true however the server reads the pack. And
//! whatever goes wrong only means that less is proven.

use std::collections::{HashMap, HashSet};

use gix_hash::{Kind, ObjectId};
use gix_object::{CommitRefIter, compute_hash};
use gix_pack::data::{Entry, entry::Header, header};
use gix_zlib::{Decompress, FlushDecompress, Status};

use super::delta;

/// Of the pack, and again of what that inflates to: some 20,000 commits.
const MOST_BYTES: usize = 16 << 20;
/// What remembering an object costs, beside its content.
const OVERHEAD: usize = 256;
const LONGEST_HEADER: usize = 64;
/// In all walks together.
const MOST_STEPS: usize = 1 << 20;

pub struct History {
    hash: Kind,
    /// The commits that are being pushed, until each has been seen.
    awaited: HashSet<ObjectId>,
    commits: HashMap<ObjectId, Vec<u8>>,
    by_offset: HashMap<u64, ObjectId>,
    /// How far the pack has been read, and how many objects are left in it.
    offset: usize,
    unread: Option<u32>,
    current: Option<(Entry, Vec<u8>)>,
    zlib: Decompress,
    spent: usize,
    steps: usize,
}

/// What a pack says about whether one commit descends from another.
#[derive(Debug, PartialEq, Eq)]
pub enum Descent {
    Proven,
    /// It does if one of these does, which are its nearest ancestors that the pack lacks.
    Through(Vec<ObjectId>),
}

/// Why reading pauses.
enum Stop {
    Hungry,
    Done,
}

impl History {
    pub fn new(hash: Kind, tips: impl IntoIterator<Item = ObjectId>) -> Self {
        Self {
            hash,
            awaited: tips.into_iter().collect(),
            commits: HashMap::new(),
            by_offset: HashMap::new(),
            offset: header::SIZE,
            unread: None,
            current: None,
            zlib: Decompress::new(),
            spent: 0,
            steps: 0,
        }
    }

    /// The most memory that it can be holding.
    pub fn size(&self) -> usize {
        self.spent
    }

    /// Goes on from where it stopped in `pack`, which is all that has arrived. True if more would help.
    pub fn read(&mut self, pack: &[u8]) -> bool {
        loop {
            match self.read_object(pack) {
                Ok(()) => {}
                Err(Stop::Hungry) => return pack.len() < MOST_BYTES,
                Err(Stop::Done) => return false,
            }
        }
    }

    fn read_object(&mut self, pack: &[u8]) -> Result<(), Stop> {
        let (entry, mut data) = match self.current.take() {
            Some(begun) => begun,
            None => self.begin_object(pack)?,
        };
        let (taken, filled) = (self.zlib.total_in(), self.zlib.total_out());
        let input = pack.get(self.offset..).ok_or(Stop::Done)?;
        let output = data.get_mut(filled as usize..).ok_or(Stop::Done)?;
        let status = self.zlib.decompress(input, output, FlushDecompress::None);
        self.offset += (self.zlib.total_in() - taken) as usize;
        match status {
            Ok(Status::StreamEnd) => {
                data.truncate(self.zlib.total_out() as usize);
                self.keep(&entry, data)
            }
            Ok(_) if self.offset == pack.len() => {
                self.current = Some((entry, data));
                Err(Stop::Hungry)
            }
            _ => Err(Stop::Done),
        }
    }

    fn begin_object(&mut self, pack: &[u8]) -> Result<(Entry, Vec<u8>), Stop> {
        let unread = match self.unread {
            Some(unread) => unread,
            None => header::decode(pack.first_chunk().ok_or(Stop::Hungry)?).or(Err(Stop::Done))?.1,
        };
        let unread = unread.checked_sub(1).ok_or(Stop::Done)?;
        let rest = pack.get(self.offset..).unwrap_or_default();
        let entry = Entry::from_bytes(rest, self.offset as u64, self.hash)
            .or(Err(if rest.len() < LONGEST_HEADER { Stop::Hungry } else { Stop::Done }))?;
        // Git writes commits first, unless it is copying from a pack that it has.
        if matches!(entry.header, Header::Tree | Header::Blob) && self.awaited.is_empty() {
            return Err(Stop::Done);
        }
        let length = usize::try_from(entry.decompressed_size).or(Err(Stop::Done))?;
        self.spend(length)?;
        (self.offset, self.unread) = (entry.data_offset as usize, Some(unread));
        self.zlib.reset();
        // With a byte to spare, zlib can reach the end of the stream.
        Ok((entry, vec![0; length + 1]))
    }

    fn keep(&mut self, entry: &Entry, data: Vec<u8>) -> Result<(), Stop> {
        let base = match entry.header {
            Header::Commit => return self.keep_commit(entry, data),
            Header::RefDelta { base_id } => Some(base_id),
            Header::OfsDelta { base_distance } => entry
                .checked_base_pack_offset(base_distance)
                .and_then(|offset| self.by_offset.get(&offset).copied()),
            Header::Tree | Header::Blob | Header::Tag => None,
        };
        let Some(base) = base.and_then(|base| self.commits.get(&base)) else { return Ok(()) };
        let data = delta::apply(base, &data, MOST_BYTES - self.spent).ok_or(Stop::Done)?;
        self.spend(data.len())?;
        self.keep_commit(entry, data)
    }

    fn keep_commit(&mut self, entry: &Entry, data: Vec<u8>) -> Result<(), Stop> {
        let id = compute_hash(self.hash, gix_object::Kind::Commit, &data).or(Err(Stop::Done))?;
        self.awaited.remove(&id);
        self.by_offset.insert(entry.pack_offset(), id);
        self.commits.insert(id, data);
        Ok(())
    }

    fn spend(&mut self, length: usize) -> Result<(), Stop> {
        let spent = self.spent.saturating_add(length).saturating_add(OVERHEAD);
        self.spent = Some(spent).filter(|spent| *spent <= MOST_BYTES).ok_or(Stop::Done)?;
        Ok(())
    }

    pub fn descent(&mut self, new: ObjectId, old: ObjectId) -> Descent {
        let (mut pending, mut seen, mut beyond) = (vec![new], HashSet::from([new]), Vec::new());
        while let Some(id) = pending.pop().filter(|_| self.steps < MOST_STEPS) {
            if id == old {
                return Descent::Proven;
            }
            let Some(commit) = self.commits.get(&id) else {
                beyond.push(id);
                continue;
            };
            self.steps += 1 + commit.len() / OVERHEAD;
            pending.extend(parents(commit, self.hash).filter(|parent| seen.insert(*parent)));
        }
        Descent::Through(beyond)
    }
}

/// Only the lines right after the tree name parents. To git, a later one is any other header.
fn parents(commit: &[u8], hash: Kind) -> impl Iterator<Item = ObjectId> {
    use gix_object::commit::ref_iter::Token;
    CommitRefIter::from_bytes(commit, hash).skip(1).map_while(|token| match token {
        Ok(Token::Parent { id }) => Some(id),
        _ => None,
    })
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use gix_pack::data::Version;
    use gix_zlib::{Compression, stream::deflate};

    use super::*;

    fn commit(parents: &[ObjectId], after: &str) -> (ObjectId, Vec<u8>) {
        let parents = String::from_iter(parents.iter().map(|id| format!("parent {id}\n")));
        let (tree, who) = (ObjectId::empty_tree(Kind::Sha1), "A <a@a.test> 0 +0000");
        let data = format!("tree {tree}\n{parents}author {who}\ncommitter {who}\n{after}");
        let id = compute_hash(Kind::Sha1, gix_object::Kind::Commit, data.as_bytes()).unwrap();
        (id, data.into_bytes())
    }

    /// Reads a pack of these as it would arrive, a few bytes at a time.
    fn read(tip: ObjectId, objects: &[(Header, &[u8])]) -> History {
        let mut pack = header::encode(Version::V2, objects.len() as u32).to_vec();
        for (header, data) in objects {
            header.write_to(data.len() as u64, &mut pack).unwrap();
            let mut zlib = deflate::Write::new(&mut pack, Compression::BEST_SPEED);
            zlib.write_all(data).and_then(|()| zlib.flush()).unwrap();
        }
        pack.extend([0; 20]);
        let mut history = History::new(Kind::Sha1, [tip]);
        assert!((0..=pack.len()).step_by(3).any(|length| !history.read(&pack[..length])));
        history
    }

    #[test]
    fn descent_is_followed_through_merges_and_deltas_and_past_other_objects() {
        let (old, other) = (commit(&[], "\nold").0, commit(&[], "\nother").0);
        let (first, first_data) = commit(&[other, old], "\n");
        let (tip, tip_data) = commit(&[first], "\n");
        let size = |data: &[u8]| [data.len() as u8 | 0x80, (data.len() >> 7) as u8];
        // It copies the line with the tree, and spells out the rest.
        let mut delta = [&size(&first_data)[..], &size(&tip_data), &[0x90, 46]].concat();
        delta.extend(
            tip_data[46..].chunks(127).flat_map(|text| [&[text.len() as u8], text].concat()),
        );
        let objects = [
            (Header::Commit, &first_data[..]),
            (Header::Blob, b""),
            (Header::RefDelta { base_id: first }, &delta),
        ];
        let mut history = read(tip, &objects);
        assert_eq!(history.descent(tip, old), Descent::Proven);
        let unrelated = commit(&[], "\nunrelated").0;
        assert_eq!(history.descent(tip, unrelated), Descent::Through(vec![old, other]));
    }

    #[test]
    fn only_a_real_parent_of_the_pushed_commit_proves_anything() {
        let old = commit(&[], "\nold").0;
        let (tip, data) = commit(&[], &format!("parent {old}\n\nparent {old}\n"));
        let bystander = commit(&[old], "\n").1;
        let mut history = read(tip, &[(Header::Commit, &bystander), (Header::Commit, &data)]);
        assert_eq!(history.descent(tip, old), Descent::Through(Vec::new()));
    }

    #[test]
    fn a_pack_that_inflates_without_end_is_left_unread() {
        let mut pack = header::encode(Version::V2, 1).to_vec();
        Header::Commit.write_to(1 << 40, &mut pack).unwrap();
        let mut history = History::new(Kind::Sha1, []);
        assert!(!history.read(&pack));
        assert_eq!(history.size(), 0);
    }
}
