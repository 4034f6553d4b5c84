//! Which programs get a credential. Ancestry gives reach, but only to a helper does it give this.

use keyfence_policy::{Binary, BinaryPattern, Links};

const GIT_HELPERS: &[&str] = &["git-remote-http", "git-remote-https", "git-lfs"];

/// What can be trusted about the process that made a connection.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Holder {
    /// The connecting binary.
    pub program: Option<String>,
    /// The `#!` script that it verifiably runs.
    pub script: Option<String>,
    /// Whether the sandbox cannot write `program`, which may then be a helper or an interpreter.
    pub fixed: bool,
    pub ancestors: Vec<String>,
    /// Why it gets nothing, as a clause such as "it was started with LD_PRELOAD".
    pub distrust: Option<String>,
}

impl Holder {
    /// What a refusal calls it.
    pub(crate) fn name(&self) -> &str {
        self.script.as_deref().or(self.program.as_deref()).unwrap_or("an unidentified program")
    }
}

/// The listed binaries, ready to match.
#[derive(Debug, Default)]
pub(crate) struct Programs(Vec<Listed>);

#[derive(Debug)]
struct Listed {
    /// The path as listed, then what it links to.
    paths: Vec<BinaryPattern>,
    helpers: Vec<BinaryPattern>,
    is_git: bool,
}

impl Programs {
    pub fn new(binaries: &[Binary], links: &Links) -> Self {
        let with_target = |path: &BinaryPattern| {
            let target =
                path.literal().and_then(|path| BinaryPattern::exactly(links.get(path)?).ok());
            [Some(path.clone()), target.filter(|target| target != path)].into_iter().flatten()
        };
        let listed = binaries.iter().map(|binary| Listed {
            paths: with_target(&binary.path).collect(),
            helpers: binary.helpers.iter().flat_map(with_target).collect(),
            is_git: file_name(binary.path.as_str()) == "git",
        });
        Self(listed.collect())
    }

    /// Whether the list has the holder. Its `distrust` is for the caller to weigh.
    pub fn include(&self, holder: &Holder) -> bool {
        let Some(program) = holder.program.as_deref() else { return false };
        self.0.iter().any(|listed| {
            let is_script = || holder.script.as_deref().is_some_and(|script| listed.is(script));
            let is_helper =
                || listed.helps(program) && holder.ancestors.iter().any(|a| listed.is(a));
            listed.is(program) || holder.fixed && (is_script() || is_helper())
        })
    }

    /// Each listed path and link target. Helpers are left out: they count only where fixed.
    pub fn patterns(&self) -> impl Iterator<Item = &BinaryPattern> {
        self.0.iter().flat_map(|listed| &listed.paths)
    }

    /// A binary that both lists have.
    pub fn shared_with(&self, other: &Self) -> Option<String> {
        let within = |narrow: &BinaryPattern, wide: &BinaryPattern| {
            let example = narrow
                .literal()
                .map_or_else(|| narrow.as_str().replace(['*', '?'], "x"), str::to_owned);
            (narrow == wide || wide.matches(&example)).then(|| narrow.to_string())
        };
        self.patterns()
            .find_map(|a| other.patterns().find_map(|b| within(a, b).or_else(|| within(b, a))))
    }

    /// The first few, for a message.
    pub fn describe(&self) -> String {
        let mut paths: Vec<_> =
            self.0.iter().filter_map(|l| l.paths.first()).map(|p| p.to_string()).collect();
        if paths.len() > 4 {
            paths.splice(4.., [format!("{} more", paths.len() - 4)]);
        }
        if paths.is_empty() { "no binary".to_owned() } else { paths.join(", ") }
    }
}

impl Listed {
    fn is(&self, path: &str) -> bool {
        self.paths.iter().any(|pattern| pattern.matches(path))
    }

    fn helps(&self, program: &str) -> bool {
        self.is_git && GIT_HELPERS.contains(&file_name(program))
            || self.helpers.iter().any(|helper| helper.matches(program))
    }
}

fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}
