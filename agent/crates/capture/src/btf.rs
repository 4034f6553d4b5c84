//! Finds struct members in the kernel's BTF.
//!
//! The libraries build an index of every type, which takes most of the agent's start-up time and
//! tens of megabytes. We want thirty offsets, so this notes only where each type begins. A test
//! holds it to what btf-rs finds.

const MAGIC: u16 = 0xeb9f;
const TYPE_BYTES: usize = 12;
const MEMBER_BYTES: usize = 12;
/// Deeper than any real nesting of typedefs or anonymous members.
const MAX_DEPTH: u8 = 16;

const STRUCT: u32 = 4;
const UNION: u32 = 5;
const TYPEDEF: u32 = 8;
const CONST: u32 = 10;

pub struct Btf<'a> {
    /// Each type's record. Ids count from 1.
    types: Vec<Type<'a>>,
    strings: &'a [u8],
}

#[derive(Clone, Copy)]
struct Type<'a> {
    name: u32,
    kind: u32,
    /// A size, or the id of the type that it wraps.
    wrapped: u32,
    members: &'a [u8],
}

fn word(bytes: &[u8], index: usize) -> Option<u32> {
    bytes.as_chunks().0.get(index).copied().map(u32::from_ne_bytes)
}

impl<'a> Btf<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let body =
            bytes.strip_prefix(&MAGIC.to_ne_bytes()).and(bytes.get(word(bytes, 1)? as usize..))?;
        let section =
            |at| body.get(word(bytes, at)? as usize..)?.get(..word(bytes, at + 1)? as usize);
        let (mut rest, strings, mut types) = (section(2)?, section(4)?, Vec::new());
        while !rest.is_empty() {
            let head = rest.split_off(..TYPE_BYTES)?;
            let info = word(head, 1)?;
            let (kind, count) = (info >> 24 & 0x1f, (info & 0xffff) as usize);
            let members = rest.split_off(..trailing_bytes(kind, count)?)?;
            types.push(Type { name: word(head, 0)?, kind, wrapped: word(head, 2)?, members });
        }
        Some(Self { types, strings })
    }

    /// The offset in bytes of `field`, which may be a dotted path through embedded structs.
    pub fn offset(&self, structure: &str, field: &str) -> Option<u32> {
        let mut candidates = self
            .types
            .iter()
            .filter(|found| found.kind == STRUCT && self.is_named(found.name, structure));
        candidates.find_map(|root| {
            let follow = |(bits, outer): (u32, Type<'a>), name| {
                self.member(outer, name, 0).map(|(more, inner)| (bits + more, inner))
            };
            field.split('.').try_fold((0, *root), follow).map(|(bits, _)| bits / 8)
        })
    }

    /// The offset in bits and the type of a member, which may hide in anonymous structs and unions.
    fn member(&self, outer: Type<'a>, name: &str, depth: u8) -> Option<(u32, Type<'a>)> {
        let deeper = Some(depth + 1).filter(|depth| *depth < MAX_DEPTH)?;
        match outer.kind {
            TYPEDEF..=CONST => self.member(self.by_id(outer.wrapped)?, name, deeper),
            STRUCT | UNION => outer.members.chunks_exact(MEMBER_BYTES).find_map(|member| {
                // The top byte, where it is used, is a bitfield's width.
                let (bits, kind) = (word(member, 2)? & 0xff_ffff, self.by_id(word(member, 1)?)?);
                match word(member, 0)? {
                    0 => self.member(kind, name, deeper).map(|(more, inner)| (bits + more, inner)),
                    named => self.is_named(named, name).then_some((bits, kind)),
                }
            }),
            _ => None,
        }
    }

    fn by_id(&self, id: u32) -> Option<Type<'a>> {
        self.types.get(id.checked_sub(1)? as usize).copied()
    }

    fn is_named(&self, at: u32, name: &str) -> bool {
        let rest =
            self.strings.get(at as usize..).and_then(|text| text.strip_prefix(name.as_bytes()));
        rest.is_some_and(|rest| rest.starts_with(&[0]))
    }
}

/// How much follows a type's head. For a kind that we do not know, neither do we know that.
fn trailing_bytes(kind: u32, count: usize) -> Option<usize> {
    Some(match kind {
        // Pointer, forward declaration, typedef, qualifiers, function, float, type tag.
        2 | 7..=12 | 16 | 18 => 0,
        // Integer, variable, declaration tag.
        1 | 14 | 17 => 4,
        // Array.
        3 => 12,
        // Enum, function prototype.
        6 | 13 => 8 * count,
        // Struct, union, data section, 64-bit enum.
        STRUCT | UNION | 15 | 19 => 12 * count,
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_named_member_of_this_kernels_structs_is_where_btf_rs_says() {
        let bytes = std::fs::read(crate::BTF_PATH).unwrap();
        let (ours, theirs) =
            (Btf::parse(&bytes).unwrap(), btf_rs::Btf::from_bytes(&bytes).unwrap());
        let mut compared = 0;
        for structure in ["linux_binprm", "mount", "dentry", "super_block"] {
            let found = theirs.resolve_types_by_name(structure).unwrap();
            let Some(btf_rs::Type::Struct(definition)) = found.first() else {
                panic!("{structure}")
            };
            for member in &definition.members {
                if let Some(name) = theirs.resolve_name(member).ok().filter(|name| !name.is_empty())
                {
                    assert_eq!(
                        ours.offset(structure, &name),
                        Some(member.bit_offset() / 8),
                        "{structure}.{name}"
                    );
                    compared += 1;
                }
            }
        }
        assert!(compared > 80, "{compared}");
        // Within an anonymous struct, and within an anonymous union within an embedded struct.
        assert_eq!(
            ours.offset("mm_struct", "env_end"),
            ours.offset("mm_struct", "env_start").map(|start| start + 8)
        );
        assert_eq!(
            ours.offset("dentry", "d_name.len"),
            ours.offset("dentry", "d_name").map(|name| name + 4)
        );
        assert_eq!(ours.offset("dentry", "d_nam"), None);
        assert!(Btf::parse(&bytes[..bytes.len() - 1]).is_none());
    }
}
