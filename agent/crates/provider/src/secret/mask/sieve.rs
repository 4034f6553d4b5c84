//! Rules out that a text holds any of some long patterns, by looking at only a little of it.
//!
//! A pattern of 40 bytes cannot fall between two 8-byte samples that start 33 bytes apart. So if no
//! such sample is a piece of a pattern, there is no match, and a download needs no closer search.

const PIECE: usize = size_of::<u64>();
/// Closer samples would read more than half of the text, and so save little.
const LEAST_STRIDE: usize = 16;

pub struct Sieve {
    stride: usize,
    /// A bit for the hash of each piece, which turns away nearly every sample.
    hashes: Box<[u64; 1024]>,
    /// Sorted.
    pieces: Vec<u64>,
}

impl Sieve {
    /// `None` if a pattern is too short to be found this way.
    pub fn new(patterns: &[String]) -> Option<Self> {
        let shortest = patterns.iter().map(String::len).min()?;
        let stride = shortest.checked_sub(PIECE - 1).filter(|stride| *stride >= LEAST_STRIDE)?;
        let all = patterns.iter().flat_map(|pattern| samples(pattern.as_bytes(), 1));
        let (mut pieces, mut hashes) = (Vec::from_iter(all), Box::new([0; 1024]));
        pieces.sort_unstable();
        pieces.dedup();
        for (word, bit) in pieces.iter().copied().map(hash) {
            *hashes.get_mut(word)? |= bit;
        }
        Some(Self { stride, hashes, pieces })
    }

    pub fn rules_out(&self, text: &[u8]) -> bool {
        !samples(text, self.stride).any(|sample| {
            let (word, bit) = hash(sample);
            self.hashes.get(word).is_none_or(|bits| bits & bit != 0)
                && self.pieces.binary_search(&sample).is_ok()
        })
    }
}

fn samples(text: &[u8], stride: usize) -> impl Iterator<Item = u64> {
    text.array_windows::<PIECE>().step_by(stride).map(|piece| u64::from_ne_bytes(*piece))
}

/// Which word of the table, and which bit of it. The factor is that of Fibonacci hashing.
fn hash(piece: u64) -> (usize, u64) {
    let top = piece.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 48;
    ((top / 64) as usize, 1 << (top % 64))
}

#[cfg(test)]
mod tests {
    use super::*;

    const PATTERNS: [&str; 2] = ["ghp_0123456789abcdefghij", "Z2hwXzAxMjM0NTY3ODlhYmNkZWZnaGlq"];

    #[test]
    fn a_pattern_is_never_ruled_out_wherever_it_lies() {
        let sieve = Sieve::new(&PATTERNS.map(String::from)).unwrap();
        for (pattern, before, after) in
            PATTERNS.iter().flat_map(|p| (0..70).flat_map(move |b| [(p, b, 0), (p, b, 9)]))
        {
            let text = format!("{}{pattern}{}", ".".repeat(before), ".".repeat(after));
            assert!(!sieve.rules_out(text.as_bytes()), "{text}");
        }
    }

    #[test]
    fn other_text_is_ruled_out_and_a_short_pattern_gets_no_sieve() {
        let sieve = Sieve::new(&PATTERNS.map(String::from)).unwrap();
        let text = String::from_iter((0..20_000).map(|number| format!("ghp_{number} ")));
        assert!(sieve.rules_out(text.as_bytes()));
        assert!(Sieve::new(&[PATTERNS[0].into(), "sk-live/4f9+Qz:77".into()]).is_none());
    }
}
