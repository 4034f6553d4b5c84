//! What the fuzz targets share.

use http::request::Parts;

/// Makes `$check` the fuzz target. Built without `cargo fuzz`, the program runs it on each file that
/// it is given, which replays a finding.
#[macro_export]
macro_rules! target {
    ($check:ident) => {
        #[cfg(fuzzing)]
        libfuzzer_sys::fuzz_target!(|input: &[u8]| {
            let _ = $check(input);
        });

        #[cfg(not(fuzzing))]
        fn main() -> std::io::Result<()> {
            std::env::args_os()
                .skip(1)
                .try_for_each(|file| std::fs::read(file).map(|input| drop($check(&input))))
        }
    };
}

/// Reads `METHOD TARGET`, header lines, an empty line and a body.
pub fn request(input: &[u8]) -> Option<(Parts, &[u8])> {
    let mut lines = input.split_inclusive(|byte| *byte == b'\n');
    let first = lines.next()?;
    let (method, target) = str::from_utf8(first).ok()?.trim_end().split_once(' ')?;
    let (mut builder, mut used) =
        (http::Request::builder().method(method).uri(target), first.len());
    for line in lines {
        used += line.len();
        let Some((name, value)) = str::from_utf8(line).ok()?.trim_end().split_once(": ") else {
            break;
        };
        builder = builder.header(name, value);
    }
    let head = builder.body(()).ok()?.into_parts().0;
    head.uri.authority().is_none().then_some((head, input.get(used..)?))
}

/// The request as the policy sees it.
pub fn judged(head: &Parts) -> keyfence_policy::Request {
    keyfence_policy::Request::new(&head.method, &head.uri.to_string(), &head.headers)
}
