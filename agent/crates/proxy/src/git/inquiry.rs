//! Asks a remote whether one of its commits is an ancestor of some others.
//!
//! The question is a fetch of that commit by a client that has the others, and the answer is yes if the
//! pack is empty. Negotiation's `ready` would be cheaper, but a sibling gets that too.

use bytes::Bytes;
use gix_hash::ObjectId;
use gix_pack::data::header;
use gix_packetline::{
    Channel,
    blocking_io::encode::{flush_to_write, text_to_write},
    decode::{Stream, streaming},
};

const MOST_HAVES: usize = 256;

pub struct Inquiry {
    ancestor: ObjectId,
    descendants: Vec<ObjectId>,
    /// The part of a packet that has arrived, and the same of the pack's header.
    unread: Vec<u8>,
    pack: Vec<u8>,
}

impl Inquiry {
    pub fn new(ancestor: ObjectId, descendants: Vec<ObjectId>) -> Self {
        Self { ancestor, descendants, unread: Vec::new(), pack: Vec::new() }
    }

    /// For `git-upload-pack`, in the first version of the protocol, which every server speaks.
    pub fn question(&self) -> Bytes {
        let mut want =
            format!("want {} multi_ack_detailed side-band-64k no-progress", self.ancestor);
        if self.ancestor.kind() == gix_hash::Kind::Sha256 {
            want += " object-format=sha256";
        }
        let haves = self.descendants.iter().take(MOST_HAVES).map(|id| format!("have {id}"));
        let mut question = Vec::new();
        // Short lines, into memory.
        let _ = (text_to_write(want.as_bytes(), &mut question), flush_to_write(&mut question));
        for line in haves.chain(["done".to_owned()]) {
            let _ = text_to_write(line.as_bytes(), &mut question);
        }
        question.into()
    }

    /// Takes the next piece of the reply, and gives the answer once there is one.
    pub fn hear(&mut self, piece: &[u8]) -> Option<bool> {
        self.unread.extend_from_slice(piece);
        let mut rest = self.unread.as_slice();
        loop {
            let (line, length) = match streaming(rest) {
                Ok(Stream::Complete { line, bytes_consumed }) => (line, bytes_consumed),
                Ok(Stream::Incomplete { .. }) => break,
                Err(_) => return Some(false),
            };
            rest = rest.get(length..)?;
            // No line of refs or of acknowledgements begins with this byte.
            let data = line.as_slice().and_then(|line| line.strip_prefix(&[Channel::Data as u8]));
            self.pack.extend(data.unwrap_or_default());
            if let Some(start) = self.pack.first_chunk() {
                return Some(header::decode(start).is_ok_and(|(_, objects)| objects == 0));
            }
        }
        self.unread = rest.to_vec();
        None
    }
}
