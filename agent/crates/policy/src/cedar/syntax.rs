//! Writes Cedar source. All text from a policy enters Cedar through here, as a string literal.

use crate::glob::{Chars, Glob, Step};
use crate::layers::Origin;

pub(super) fn string(text: &str) -> String {
    format!("\"{}\"", text.chars().map(escape).collect::<String>())
}

fn escape(c: char) -> String {
    match c {
        '"' | '\\' => format!("\\{c}"),
        ' '..='~' => c.to_string(),
        _ => c.escape_unicode().to_string(),
    }
}

pub(super) fn set<'a>(items: impl IntoIterator<Item = &'a str>) -> String {
    format!("[{}]", items.into_iter().map(string).collect::<Vec<_>>().join(", "))
}

/// True if any of `terms` is. Nested as a balanced tree, since Cedar recurses along a chain.
pub(super) fn any(terms: &[String]) -> String {
    match terms {
        [] => "false".to_owned(),
        [only] => only.clone(),
        _ if terms.len() <= 8 => format!("({})", terms.join(" || ")),
        _ => {
            let (left, right) = terms.split_at(terms.len() / 2);
            format!("({} || {})", any(left), any(right))
        }
    }
}

/// True if `subject` is one of `values`.
pub(super) fn one_of(subject: &str, values: &[&str]) -> String {
    match values {
        [only] => format!("{subject} == {}", string(only)),
        _ => format!("{}.contains({subject})", set(values.iter().copied())),
    }
}

/// An expression that is true exactly when `glob` matches `subject`, if Cedar has one: `like`
/// has only a `*` that crosses anything. An optional part doubles the alternatives.
pub(super) fn like(subject: &str, glob: &Glob) -> Option<String> {
    if let Some(literal) = glob.literal() {
        return Some(one_of(subject, &[literal]));
    }
    if !has_like_form(glob) {
        return None;
    }
    let terms = spellings(glob.steps()).into_iter();
    Some(any(&terms.map(|text| format!("{subject} like \"{text}\"")).collect::<Vec<_>>()))
}

pub(super) fn has_like_form(glob: &Glob) -> bool {
    let optional = |step: &&Step| matches!(step, Step::Optional(_));
    let exact = |step: &Step| {
        matches!(step, Step::One(Chars::Just(_)) | Step::Many(Chars::All) | Step::Optional(_))
    };
    glob.steps().iter().all(exact) && glob.steps().iter().filter(optional).count() <= 2
}

fn spellings(steps: &[Step]) -> Vec<String> {
    let mut head = String::new();
    let mut steps = steps.iter();
    while let Some(step) = steps.next() {
        match step {
            Step::One(Chars::Just('*')) => head.push_str("\\*"),
            Step::One(Chars::Just(c)) => head.push_str(&escape(*c)),
            Step::One(_) | Step::Many(_) => head.push('*'),
            Step::Optional(length) => {
                let (with, without) = (steps.as_slice(), steps.as_slice().get(*length..));
                let tails = [spellings(without.unwrap_or_default()), spellings(with)].concat();
                return tails.iter().map(|tail| format!("{head}{tail}")).collect();
            }
        }
    }
    vec![head]
}

/// A whole policy, annotated with where it came from.
pub(super) fn policy(
    origin: &Origin,
    rule: &str,
    effect: &str,
    action: &str,
    conditions: &[String],
) -> String {
    let (layer, entry) = (string(&origin.layer.to_string()), string(&origin.entry));
    let when = match conditions {
        [] => String::new(),
        _ => format!("\nwhen {{\n  {}\n}}", conditions.join(" &&\n  ")),
    };
    format!(
        "@layer({layer})\n@entry({entry})\n@rule({})\n\
         {effect} (principal, action == Action::\"{action}\", resource){when};\n",
        string(rule),
    )
}
