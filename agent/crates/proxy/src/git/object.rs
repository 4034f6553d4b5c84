//! Tells a commit or a tag, as git hands them over to be signed, from anything else.

use gix_hash::Kind;
use gix_object::{CommitRef, TagRef};

/// What the log says of it. `None` if it is neither.
pub fn describe(object: &[u8]) -> Option<String> {
    [Kind::Sha1, Kind::Sha256].into_iter().find_map(|hash| {
        if let Ok(commit) = CommitRef::from_bytes(object, hash) {
            let parent = commit.parents.first().map(|parent| format!(" on {parent}"));
            return Some(format!("a commit of tree {}{}", commit.tree, parent.unwrap_or_default()));
        }
        let tag = TagRef::from_bytes(object, hash).ok().filter(|tag| tag.tagger.is_some())?;
        Some(format!("the tag {:?} of {}", tag.name, tag.target))
    })
}
