//! The profiles that ship inside the binary.

use std::sync::LazyLock;

use super::Profile;

macro_rules! sources {
    ($($id:literal),* $(,)?) => {
        &[$(($id, include_str!(concat!("../../../../../profiles/", $id, ".yaml")))),*]
    };
}

/// In the order in which `provider types` lists them.
const SOURCES: &[(&str, &str)] = sources![
    "aider",
    "anthropic",
    "bedrock",
    "claude",
    "claude-sso",
    "claude-bedrock",
    "claude-vertex",
    "codex",
    "codex-sso",
    "copilot",
    "gemini",
    "nvidia",
    "ollama",
    "openai",
    "opencode",
    "openrouter",
    "pi",
    "vertex",
    "github",
    "gitlab",
    "ssh",
    "git-signing",
    "slack",
    "telegram",
    "discord",
    "aws",
    "google",
    "cargo",
    "npm",
    "pypi",
    "bun",
    "go",
    "maven",
    "rubygems",
    "huggingface",
];

static PROFILES: LazyLock<Vec<Profile>> = LazyLock::new(|| {
    let parse = |(id, source): &(&str, &str)| Profile::parse(id, source.as_bytes()).ok();
    SOURCES.iter().filter_map(parse).map(|parsed| parsed.profile).collect()
});

pub fn all() -> &'static [Profile] {
    &PROFILES
}

pub fn get(id: &str) -> Option<&'static Profile> {
    all().iter().find(|profile| profile.id == id)
}

/// The file as written, for `export-profile`: its comments tell what is worth changing.
pub fn source(id: &str) -> Option<&'static str> {
    let (_, source) = SOURCES.iter().find(|(known, _)| *known == id)?;
    // The first line points editors to a schema that will not be beside the copy.
    Some(source.split_once('\n').map_or(source, |(_, rest)| rest))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_one_parses_under_its_own_name_with_no_warning() {
        for (id, _) in SOURCES {
            let parsed = Profile::parse(id, source(id).unwrap().as_bytes()).unwrap();
            assert_eq!(parsed.warnings, [], "{id}");
            assert_eq!(get(id), Some(&parsed.profile));
        }
    }
}
