//! Hides a secret that an upstream echoes, in headers and in bodies of any size.

mod sieve;

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use aho_corasick::packed::{self, MatchKind};
use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use bytes::{Bytes, BytesMut};
use http::{HeaderMap, HeaderValue};
use memchr::memmem;

use self::sieve::Sieve;
use super::{Secret, encoding};

/// Shorter values are dummies such as `ollama`, and masking them would corrupt ordinary text.
const SHORTEST: usize = 7;

/// The spellings of some secrets, compiled once for each change of value.
pub(crate) struct Needles {
    spellings: Vec<Secret>,
    /// Finds them all in one vectorised pass, where the processor allows. The general automaton
    /// of the same library picks a prefilter that, for some tokens, crawls over binary data.
    searcher: Option<packed::Searcher>,
    /// Most headers are shorter than any secret, and the searcher is slow on short text.
    shortest: usize,
    sieve: Option<Sieve>,
}

impl Needles {
    pub fn new<'a>(secrets: impl IntoIterator<Item = &'a Secret>) -> Self {
        let secrets = secrets.into_iter().map(Secret::expose).filter(|s| s.len() >= SHORTEST);
        let mut spellings: Vec<String> = secrets.flat_map(spellings_of).collect();
        spellings.sort_unstable();
        spellings.dedup();
        let mut builder = packed::Config::new().match_kind(MatchKind::LeftmostLongest).builder();
        let searcher = builder.extend(&spellings).build();
        let shortest = spellings.iter().map(String::len).min().unwrap_or(usize::MAX);
        let sieve = Sieve::new(&spellings);
        Self {
            spellings: spellings.into_iter().map(Secret::new).collect(),
            searcher,
            shortest,
            sieve,
        }
    }

    fn spellings(&self) -> impl Iterator<Item = &[u8]> {
        self.spellings.iter().map(|spelling| spelling.expose().as_bytes())
    }

    fn find(&self, text: &[u8], found: &mut Vec<Range<usize>>) {
        if text.len() < self.shortest || self.sieve.as_ref().is_some_and(|it| it.rules_out(text)) {
            return;
        }
        match &self.searcher {
            Some(searcher) => found.extend(searcher.find_iter(text).map(|hit| hit.range())),
            None => found.extend(self.spellings().flat_map(|spelling| {
                memmem::find_iter(text, spelling).map(|start| start..start + spelling.len())
            })),
        }
    }
}

fn spellings_of(secret: &str) -> Vec<String> {
    let json = encoding::json(secret);
    let mut all = vec![
        secret.to_owned(),
        encoding::component(secret).into_owned(),
        encoding::segment(secret).into_owned(),
        form_urlencoded::byte_serialize(secret.as_bytes()).collect(),
        json.replace('/', "\\/"),
        json,
    ];
    // In Basic, the length of the user name shifts the secret to one of three alignments. Keep
    // the characters that depend on the secret alone.
    for shift in 0..3_usize {
        let encoded = STANDARD_NO_PAD.encode([&vec![0; shift], secret.as_bytes()].concat());
        let own = (shift * 8).div_ceil(6)..(shift + secret.len()) * 8 / 6;
        all.extend(encoded.get(own).map(str::to_owned));
    }
    all
}

/// Overwrites the secrets of one request with asterisks, so lengths never change.
#[derive(Clone, Default)]
pub struct Masker(Vec<Arc<Needles>>);

impl Masker {
    pub(crate) fn add(&mut self, needles: &Arc<Needles>) {
        if !self.0.iter().any(|known| Arc::ptr_eq(known, needles)) {
            self.0.push(Arc::clone(needles));
        }
    }

    /// Also masks what `other` does, as a WebSocket must once a message has carried a secret.
    pub fn include(&mut self, other: &Self) {
        other.0.iter().for_each(|needles| self.add(needles));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Masks the headers of a response.
    pub fn headers(&self, headers: &mut HeaderMap) {
        for value in headers.values_mut() {
            if let Some(masked) = self.masked(value.as_bytes()) {
                *value = HeaderValue::from_maybe_shared(masked)
                    .unwrap_or_else(|_| HeaderValue::from_static("*"));
            }
        }
    }

    /// Masks a complete message. One with no secret in it is returned as it came.
    pub fn message(&self, message: Bytes) -> Bytes {
        self.masked(&message).unwrap_or(message)
    }

    /// A filter for one streamed body.
    pub fn body(self) -> BodyMasker {
        BodyMasker { masker: self, held: Bytes::new() }
    }

    fn matches(&self, text: &[u8]) -> Vec<Range<usize>> {
        let mut found = Vec::new();
        self.0.iter().for_each(|needles| needles.find(text, &mut found));
        found
    }

    fn masked(&self, text: &[u8]) -> Option<Bytes> {
        let mut copy = None;
        for found in self.matches(text) {
            copy.get_or_insert_with(|| BytesMut::from(text)).get_mut(found)?.fill(b'*');
        }
        copy.map(BytesMut::freeze)
    }

    /// Where the longest tail of `text` begins that more bytes could turn into a secret.
    fn partial_start(&self, text: &[u8]) -> usize {
        let start_of = |spelling: &[u8]| {
            let window = text.len().saturating_sub(spelling.len() - 1);
            memchr::memchr_iter(*spelling.first()?, text.get(window..)?)
                .map(|offset| window + offset)
                .find(|start| text.get(*start..).is_some_and(|tail| spelling.starts_with(tail)))
        };
        let spellings = self.0.iter().flat_map(|needles| needles.spellings());
        spellings.filter_map(start_of).min().unwrap_or(text.len())
    }

    fn longest(&self) -> usize {
        self.0.iter().flat_map(|needles| needles.spellings()).map(<[u8]>::len).max().unwrap_or(0)
    }
}

impl fmt::Debug for Masker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Masker(..)")
    }
}

/// Masks a body as it streams, holding back only bytes that may be the start of a secret.
pub struct BodyMasker {
    masker: Masker,
    held: Bytes,
}

impl BodyMasker {
    /// Takes the next chunk and returns what can be sent now: up to two pieces, none empty.
    pub fn push(&mut self, mut chunk: Bytes) -> impl Iterator<Item = Bytes> + use<> {
        let mut released = std::mem::take(&mut self.held);
        if !released.is_empty() && self.continues(&released, &chunk) {
            chunk = [std::mem::take(&mut released), chunk].concat().into();
        }
        let mut chunk = self.masker.message(chunk);
        self.held = chunk.split_off(self.masker.partial_start(&chunk));
        [released, chunk].into_iter().filter(|piece| !piece.is_empty())
    }

    pub fn trailers(&self, trailers: &mut HeaderMap) {
        self.masker.headers(trailers);
    }

    /// The bytes still held when the body ends, which turned out to be no secret.
    pub fn finish(&mut self) -> Option<Bytes> {
        Some(std::mem::take(&mut self.held)).filter(|held| !held.is_empty())
    }

    /// Whether a secret that starts in `held` runs on, or may yet run on, through `chunk`.
    fn continues(&self, held: &[u8], chunk: &[u8]) -> bool {
        let seam = [held, chunk.get(..self.masker.longest()).unwrap_or(chunk)].concat();
        self.masker.matches(&seam).iter().any(|found| found.start < held.len())
            || self.masker.partial_start(&seam) < held.len()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    const SECRET: &str = "sk-live/4f9+Qz:77";

    fn masker() -> Masker {
        Masker(vec![Arc::new(Needles::new([&Secret::new(SECRET)]))])
    }

    fn mask(text: &str) -> String {
        String::from_utf8(masker().message(Bytes::from(text.to_owned())).to_vec()).unwrap()
    }

    #[test]
    fn plain_percent_encoded_and_json_spellings_are_masked() {
        for spelling in [SECRET, "sk-live%2F4f9%2BQz%3A77", r"sk-live\/4f9+Qz:77"] {
            assert_eq!(mask(&format!("<{spelling}>")), format!("<{}>", "*".repeat(spelling.len())));
        }
    }

    #[test]
    fn basic_is_masked_whatever_the_user_name() {
        for user in ["", "a", "ab", "x-access-token"] {
            let masked = mask(&encoding::basic(&format!("{user}:{SECRET}")));
            assert!(masked.matches('*').count() >= SECRET.len() * 4 / 3 - 1, "{masked}");
        }
    }

    #[test]
    fn masking_works_without_vector_instructions() {
        let needles = Needles { searcher: None, ..Needles::new([&Secret::new(SECRET)]) };
        let masked = Masker(vec![Arc::new(needles)]).message(format!("a {SECRET} b").into());
        assert_eq!(masked, "a ***************** b");
    }

    #[test]
    fn a_secret_long_enough_for_the_sieve_is_masked_at_any_offset_and_split() {
        let secret = "ghp_0123456789abcdefghijklmnopqrstuvwxyz";
        let masker = Masker(vec![Arc::new(Needles::new([&Secret::new(secret)]))]);
        assert!(masker.0[0].sieve.is_some());
        for before in 0..70 {
            let text = format!("{}{secret}.", ".".repeat(before));
            for split in 0..text.len() {
                let (mut body, (first, second)) = (masker.clone().body(), text.split_at(split));
                let pieces = [first, second].map(|piece| body.push(piece.to_owned().into()));
                let out = Vec::from_iter(pieces.into_iter().flatten().chain(body.finish()));
                assert_eq!(out.concat(), text.replace(secret, &"*".repeat(40)).into_bytes());
            }
        }
    }

    #[test]
    fn headers_are_masked() {
        let mut headers = HeaderMap::new();
        headers.insert("location", format!("/?k={SECRET}").parse().unwrap());
        masker().headers(&mut headers);
        assert_eq!(headers["location"], "/?k=*****************");
    }

    #[test]
    fn only_a_partial_match_is_held_back() {
        let mut body = masker().body();
        assert_eq!(body.push("data: 1\n\n".into()).collect::<Vec<_>>(), ["data: 1\n\n"]);
        assert_eq!(body.push("a sk-li".into()).collect::<Vec<_>>(), ["a "]);
        assert_eq!(body.finish().unwrap(), "sk-li");
    }

    #[test]
    fn a_chunk_with_no_match_is_not_copied_even_after_a_false_start() {
        let mut body = masker().body();
        assert_eq!(body.push("sk-".into()).count(), 0);
        let chunk = Bytes::from(vec![b'.'; 4096]);
        let pieces: Vec<_> = body.push(chunk.clone()).collect();
        assert_eq!(pieces[0], "sk-");
        assert_eq!((pieces[1].as_ptr(), pieces[1].len()), (chunk.as_ptr(), chunk.len()));
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]
        #[test]
        fn chunk_boundaries_change_nothing(
            parts in prop::collection::vec(prop::sample::select(vec![SECRET, "sk-live", "s", "xy", "%2F"]), 0..12),
            sizes in prop::collection::vec(1..40_usize, 1..8),
        ) {
            let text = parts.concat();
            let (mut rest, mut body, mut out) = (Bytes::from(text.clone()), masker().body(), vec![]);
            for size in sizes.iter().cycle() {
                out.extend(body.push(rest.split_to(rest.len().min(*size))));
                if rest.is_empty() { break }
            }
            out.extend(body.finish());
            prop_assert_eq!(out.concat(), text.replace(SECRET, &"*".repeat(SECRET.len())).into_bytes());
        }
    }
}
