//! The conditions of git rules.

use super::condition::{Condition, Quantifier, Repositories};
use crate::body::git::Action::{Delete, Fetch, Force, List, Push, Upload};
use crate::glob::{Dialect, Glob, Pattern};
use crate::model::{Access, GitOperation, Rule};

pub(super) fn allowing(rule: &Rule) -> Vec<Condition> {
    let actions = match rule.operation {
        None | Some(GitOperation::Fetch) => vec![List, Fetch],
        Some(GitOperation::Push) => vec![List, Upload, Push],
        Some(GitOperation::Force) => vec![List, Upload, Push, Force],
        Some(GitOperation::Delete) => vec![List, Delete],
    };
    let mut conditions = vec![Condition::Git(actions)];
    conditions.extend(place(rule, Quantifier::All, Dialect::AllowPath, Dialect::File));
    conditions.push(options(Quantifier::All, &rule.push_options));
    conditions
}

pub(super) fn denying(rule: &Rule) -> Vec<Condition> {
    let actions = match rule.operation {
        None => Vec::new(),
        Some(GitOperation::Fetch) => vec![List, Fetch],
        // Or `--force` would be the way around it.
        Some(GitOperation::Push) => vec![Upload, Push, Force],
        Some(GitOperation::Force) => vec![Force],
        Some(GitOperation::Delete) => vec![Delete],
    };
    let mut conditions = vec![Condition::Git(actions)];
    conditions.extend(place(rule, Quantifier::Any, Dialect::DenyPath, Dialect::DenyRef));
    if !rule.push_options.is_empty() {
        conditions.push(options(Quantifier::Any, &rule.push_options));
    }
    conditions
}

pub(super) fn preset(access: Access) -> Vec<Condition> {
    let only = |actions| vec![Condition::Git(actions), options(Quantifier::All, &[])];
    match access {
        Access::ReadOnly => only(vec![List, Fetch]),
        Access::ReadWrite => only(vec![List, Fetch, Upload, Push]),
        Access::Full => vec![Condition::Git(Vec::new())],
    }
}

fn place(
    rule: &Rule,
    quantifier: Quantifier,
    paths: Dialect,
    refs: Dialect,
) -> impl Iterator<Item = Condition> {
    let repositories = rule.repository.as_ref().map(|name| Repositories::new(name, paths));
    let git_ref = rule.git_ref.as_ref().map(|name| Glob::new(name, refs));
    let git_ref = git_ref.map(|glob| Condition::Ref(quantifier, glob));
    repositories.map(Condition::Repository).into_iter().chain(git_ref)
}

fn options(quantifier: Quantifier, listed: &[Pattern]) -> Condition {
    let globs = listed.iter().map(|option| Glob::new(option, Dialect::Name));
    Condition::PushOptions(quantifier, globs.collect())
}
