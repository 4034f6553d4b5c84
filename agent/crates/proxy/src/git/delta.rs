//! Rebuilds an object from a pack's delta. gix does this only for a pack in a file.

const MORE: u8 = 0x80;
const COPY: u8 = 0x80;

/// `None` if the delta is corrupt, or its result is longer than `limit`.
pub fn apply(base: &[u8], mut delta: &[u8], limit: usize) -> Option<Vec<u8>> {
    let (_base_length, length) = (size(&mut delta)?, size(&mut delta)?);
    let mut result = Vec::with_capacity(Some(length).filter(|length| *length <= limit)?);
    while let Some(&instruction) = delta.split_off_first() {
        let piece = if instruction & COPY == 0 {
            delta.split_off(..usize::from(instruction))?
        } else {
            let offset = sparse(&mut delta, instruction & 0xf)?;
            let count = sparse(&mut delta, instruction >> 4 & 0x7)?;
            base.get(offset..)?.get(..if count == 0 { 1 << 16 } else { count })?
        };
        if result.len() + piece.len() > length {
            return None;
        }
        result.extend_from_slice(piece);
    }
    (result.len() == length).then_some(result)
}

/// Seven bits in each byte, the lowest first.
fn size(delta: &mut &[u8]) -> Option<usize> {
    let mut size = 0;
    for shift in [0, 7, 14, 21] {
        let byte = *delta.split_off_first()?;
        size |= usize::from(byte & !MORE) << shift;
        if byte & MORE == 0 {
            return Some(size);
        }
    }
    None
}

/// A number of which only the bytes that `present` flags are written.
fn sparse(delta: &mut &[u8], present: u8) -> Option<usize> {
    (0..4).filter(|place| present >> place & 1 == 1).try_fold(0, |number, place| {
        Some(number | usize::from(*delta.split_off_first()?) << (8 * place))
    })
}
