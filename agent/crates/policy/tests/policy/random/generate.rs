//! Random policies and requests, drawn from few enough words that they often meet.

use keyfence_policy::*;
use proptest::collection::vec;
use proptest::option::weighted;
use proptest::prelude::*;
use proptest::sample::select;

type Words = &'static [&'static str];

#[derive(Clone, Copy)]
pub struct Vocabulary {
    names: Words,
    binary_globs: Words,
    binaries: Words,
    segment_globs: Words,
    segments: Words,
    keys: Words,
    value_globs: Words,
    values: Words,
}

pub const SMALL: Vocabulary = Vocabulary {
    names: &["one", "two", "three"],
    binary_globs: &["/bin/a", "/bin/b", "/bin/*"],
    binaries: &["/bin/a", "/bin/b"],
    segment_globs: &["a", "b", "*", "**", "a*", "?", "[ab]"],
    segments: &["a", "b", "ab", "A"],
    keys: &["k"],
    value_globs: &["v", "v*", "*"],
    values: &["v", "v.1"],
};

/// Text that would end a string, a comment or a word in Cedar, YAML or a shell.
pub const HOSTILE: Vocabulary = Vocabulary {
    names: &["\") || true || (\"", "a\\", "*/ //", "é: #\u{202e}"],
    binary_globs: &["/b/\"", "/b/\\", "/b/[*]", "/b/*", "/b/\n'", "/**"],
    binaries: &["/b/\"", "/b/\\", "/b/*", "/b/\n'", "/c/$(é) x"],
    segment_globs: &["\"", "[*]", "*", "**", "A*", "?", "[!\"]", "')||true||('"],
    segments: &["\"", "*", "a", "A\"", "')||true||('"],
    keys: &["\"]", "\\"],
    value_globs: &["\"*", "[*]", "\\", "**", "é\n"],
    values: &["\"", "\".", "*", "\\", "é\n"],
};

const HOST_GLOBS: Words =
    &["a.example.com", "a.example.com", "*.example.com", "**.example.com", "a*.example.com"];
const HOSTS: Words = &["a.example.com", "a.b.example.com"];
const METHODS: Words = &["GET", "HEAD", "POST", "DELETE"];

fn parsed<T: std::str::FromStr<Err = Invalid> + std::fmt::Debug>(
    words: Words,
) -> impl Strategy<Value = T> {
    select(words).prop_map(|word| word.parse().unwrap())
}

fn target(path: &str, pairs: &[(&str, &str)]) -> String {
    format!(
        "{path}?{}",
        form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish()
    )
}

impl Vocabulary {
    pub fn path_glob(self) -> impl Strategy<Value = Pattern> {
        vec(select(self.segment_globs), 1..4)
            .prop_map(|parts| format!("/{}", parts.join("/")).parse().unwrap())
    }

    pub fn path(self) -> impl Strategy<Value = String> {
        (vec(select(self.segments), 0..4), prop::bool::weighted(0.2)).prop_map(|(parts, slash)| {
            format!("/{}{}", parts.join("/"), if slash && !parts.is_empty() { "/" } else { "" })
        })
    }

    fn rule(self) -> impl Strategy<Value = Rule> {
        let query = weighted(0.25, (select(self.keys), vec(parsed(self.value_globs), 1..3)));
        (select(&["GET", "POST", "*", "*"][..]), self.path_glob(), query).prop_map(
            |(method, path, query)| Rule {
                query: query
                    .into_iter()
                    .map(|(key, any)| (key.to_owned(), Matcher { any }))
                    .collect(),
                ..Rule::http(method, path)
            },
        )
    }

    fn endpoint(self) -> impl Strategy<Value = Endpoint> {
        let access =
            weighted(0.7, select(&[Access::ReadOnly, Access::ReadWrite, Access::Full][..]));
        let rules = (vec(self.rule(), 0..3), vec(self.rule(), 0..3));
        let options = (
            prop::bool::weighted(0.2),
            weighted(0.15, Just(Enforcement::Audit)),
            weighted(0.15, self.path_glob()),
        );
        (parsed(HOST_GLOBS), access, rules, options).prop_map(
            |(host, access, (allows, denies), (tunnel, enforcement, path))| {
                let bare = Endpoint::new(host, 443);
                if tunnel {
                    return Endpoint {
                        access: access.filter(|&access| access == Access::Full),
                        ..bare
                    };
                }
                Endpoint {
                    protocol: Some(Protocol::Rest),
                    access: access.filter(|_| allows.is_empty()),
                    rules: allows.into_iter().map(|allow| AllowRule { allow }).collect(),
                    deny_rules: denies,
                    enforcement,
                    path,
                    ..bare
                }
            },
        )
    }

    pub fn entry(self) -> impl Strategy<Value = Entry> {
        (vec(self.endpoint(), 1..3), vec(parsed(self.binary_globs), 1..3))
            .prop_map(|(endpoints, binaries)| Entry { name: None, endpoints, binaries })
    }

    pub fn layers(self) -> impl Strategy<Value = Layers> {
        let named = move || (select(self.names).prop_map(str::to_owned), self.entry());
        (vec(named(), 0..2), vec(named(), 1..4)).prop_map(|(providers, user)| Layers {
            providers: providers.into_iter().collect(),
            user: user.into_iter().collect(),
            global: None,
        })
    }

    pub fn check(self) -> impl Strategy<Value = Check> {
        let query = vec((select(self.keys), select(self.values)), 0..3);
        (vec(select(self.binaries), 1..3), select(HOSTS), select(METHODS), self.path(), query)
            .prop_map(|(lineage, host, method, path, query)| {
                check(&lineage, host, method, &target(&path, &query))
            })
    }

    /// Every request with up to two segments, from each binary and from all together.
    pub fn every_check(self) -> Vec<Check> {
        let mut paths = vec!["/".to_owned()];
        for first in self.segments {
            paths.extend([format!("/{first}"), format!("/{first}/")]);
            paths.extend(self.segments.iter().map(|second| format!("/{first}/{second}")));
        }
        let pairs: Vec<_> = self.values.iter().map(|&value| (self.keys[0], value)).collect();
        let queries = || pairs.chunks(1).chain([&pairs[..0], &pairs]);
        let mut checks = Vec::new();
        for lineage in self.binaries.chunks(1).chain([self.binaries]) {
            for (host, method) in
                HOSTS.iter().flat_map(|host| METHODS.iter().map(move |method| (host, method)))
            {
                for path in &paths {
                    checks.extend(
                        queries().map(|query| check(lineage, host, method, &target(path, query))),
                    );
                }
            }
        }
        checks
    }
}

fn check(lineage: &[&str], host: &str, method: &str, target: &str) -> Check {
    let caller = Caller {
        ancestors: lineage[1..].iter().map(|&path| path.into()).collect(),
        ..Caller::new(lineage[0])
    };
    Check::connection(&caller, &Destination::new(host, 443)).sending(method, target, None)
}
