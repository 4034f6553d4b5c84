//! Builds a tree with positions from YAML events, resolving aliases and merge keys within limits.

use std::cell::Cell;
use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use saphyr_parser::{Event, Marker, Parser, ScalarStyle, ScanError, StrInput, Tag};

use super::{Fault, Position};

const MAX_DEPTH: usize = 32;
/// How much aliases may add to a document, in bytes.
const MAX_EXPANSION: usize = 8 << 20;
const TABS: &str = "this line is indented with a tab; YAML needs spaces";

pub(super) struct Node {
    pub at: Position,
    pub value: Value,
    pub spare: Cell<Spare>,
    /// Size and depth with aliases expanded, known without expanding them.
    size: usize,
    depth: usize,
}

/// Whether a key may be passed over where it is unknown, and whether it was.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Spare {
    No,
    Allowed,
    Skipped,
}

pub(super) enum Value {
    Null,
    /// Only a plain (unquoted) scalar can turn out to be a number or a boolean by itself.
    Scalar {
        text: String,
        plain: bool,
    },
    List(Vec<Rc<Node>>),
    Map(Vec<(Rc<Node>, Rc<Node>)>),
}

impl Node {
    fn new(at: Position, value: Value) -> Self {
        let children: Vec<&Rc<Node>> = match &value {
            Value::List(items) => items.iter().collect(),
            Value::Map(pairs) => pairs.iter().flat_map(|(key, value)| [key, value]).collect(),
            Value::Null | Value::Scalar { .. } => Vec::new(),
        };
        let own = if let Value::Scalar { text, .. } = &value { text.len() + 2 } else { 2 };
        let size = own + children.iter().map(|child| child.size).sum::<usize>();
        let depth = children.iter().map(|child| child.depth + 1).max().unwrap_or(0);
        Self { at, value, spare: Cell::new(Spare::No), size, depth }
    }

    pub fn text(&self) -> Option<&str> {
        if let Value::Scalar { text, .. } = &self.value { Some(text) } else { None }
    }

    /// Adds the keys, at any depth, that pass `test`.
    pub fn find_keys<'a>(&'a self, test: &dyn Fn(&str) -> bool, found: &mut Vec<&'a Node>) {
        match &self.value {
            Value::List(items) => items.iter().for_each(|item| item.find_keys(test, found)),
            Value::Map(pairs) => {
                for (key, value) in pairs {
                    found.extend(key.text().is_some_and(test).then_some(&**key));
                    value.find_keys(test, found);
                }
            }
            Value::Null | Value::Scalar { .. } => {}
        }
    }

    /// The child under a key or index, and the position of that key or item.
    pub fn child(&self, step: &str) -> Option<(Position, &Node)> {
        match &self.value {
            Value::List(items) => items.get(step.parse::<usize>().ok()?).map(|n| (n.at, &**n)),
            Value::Map(pairs) => {
                let (key, value) = pairs.iter().find(|(key, _)| key.text() == Some(step))?;
                Some((key.at, value))
            }
            Value::Null | Value::Scalar { .. } => None,
        }
    }
}

pub(super) fn parse(text: &str) -> Result<Rc<Node>, Fault> {
    let events = Parser::new_from_str(text);
    let mut builder = Builder { text, events, anchors: HashMap::new(), expansion: 0 };
    let mut root = None;
    loop {
        match builder.next()? {
            (Event::StreamEnd, _) => break,
            (Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd, _) => {}
            (event, at) => {
                let node = builder.node(event, at, 0)?;
                if !matches!(node.value, Value::Null) && root.replace(node).is_some() {
                    return Err(Fault::new(at, "a second document; a file holds only one"));
                }
            }
        }
    }
    Ok(root.unwrap_or_else(|| Rc::new(Node::new(Position::START, Value::Null))))
}

struct Builder<'a> {
    text: &'a str,
    events: Parser<'a, StrInput<'a>>,
    anchors: HashMap<usize, Rc<Node>>,
    expansion: usize,
}

impl<'a> Builder<'a> {
    fn next(&mut self) -> Result<(Event<'a>, Position), Fault> {
        match self.events.next_event() {
            Some(Ok((event, span))) => Ok((event, position(&span.start))),
            Some(Err(error)) => Err(self.explain(&error)),
            None => Ok((Event::StreamEnd, Position::START)),
        }
    }

    /// The scanner often stumbles a line before or after the tab that caused it.
    fn explain(&self, error: &ScanError) -> Fault {
        let at = position(error.marker());
        let nearby = self.text.lines().zip(1..).skip(at.line.saturating_sub(2)).take(3);
        let mut tabbed = nearby.filter(|(line, _)| line.trim_start_matches(' ').starts_with('\t'));
        match tabbed.next() {
            Some((_, line)) if !self.text.trim_start().starts_with('{') => {
                Fault::new(Position { line, column: 1 }, TABS)
            }
            _ if error.info().contains("recursion limit") => too_deep(at),
            _ if error.info().contains("anchor") => {
                Fault::new(at, format!("{}; quote a value that starts with `*`", error.info()))
            }
            _ => Fault::new(at, error.info()),
        }
    }

    fn node(&mut self, event: Event<'a>, at: Position, depth: usize) -> Result<Rc<Node>, Fault> {
        if depth > MAX_DEPTH {
            return Err(too_deep(at));
        }
        let (value, anchor, tag) = match event {
            Event::Alias(anchor) => return self.alias(anchor, at, depth),
            Event::Scalar(text, style, anchor, tag) => {
                let tagged_text = tag.as_deref().is_some_and(|tag| tag.suffix == "str");
                let plain = style == ScalarStyle::Plain && !tagged_text;
                let value = match &*text {
                    "" | "~" | "null" | "Null" | "NULL" if plain => Value::Null,
                    _ => Value::Scalar { text: text.into_owned(), plain },
                };
                (value, anchor, tag)
            }
            Event::SequenceStart(anchor, tag) => (Value::List(self.children(depth)?), anchor, tag),
            Event::MappingStart(anchor, tag) => (map(&self.children(depth)?)?, anchor, tag),
            _ => return Err(Fault::new(at, "the document ends in the middle of a value")),
        };
        if !tag.as_deref().is_none_or(Tag::is_yaml_core_schema) {
            return Err(Fault::new(
                at,
                "tags are not supported; quote a value that starts with `!`",
            ));
        }
        let node = Rc::new(Node::new(at, value));
        if anchor != 0 {
            self.anchors.insert(anchor, Rc::clone(&node));
        }
        Ok(node)
    }

    fn children(&mut self, depth: usize) -> Result<Vec<Rc<Node>>, Fault> {
        let mut children = Vec::new();
        loop {
            match self.next()? {
                (Event::SequenceEnd | Event::MappingEnd, _) => return Ok(children),
                (event, at) => children.push(self.node(event, at, depth + 1)?),
            }
        }
    }

    fn alias(&mut self, anchor: usize, at: Position, depth: usize) -> Result<Rc<Node>, Fault> {
        let Some(node) = self.anchors.get(&anchor) else {
            return Err(Fault::new(at, "this alias refers to a value that contains it"));
        };
        self.expansion += node.size;
        if self.expansion > MAX_EXPANSION {
            let cause = format!("aliases expand past the limit of {} MiB", MAX_EXPANSION >> 20);
            return Err(Fault::new(at, cause));
        }
        if depth + node.depth > MAX_DEPTH { Err(too_deep(at)) } else { Ok(Rc::clone(node)) }
    }
}

/// Pairs up keys and values. A map's own keys win over merged ones, and earlier merges over later.
fn map(children: &[Rc<Node>]) -> Result<Value, Fault> {
    let mut lines = HashMap::new();
    let mut pairs = Vec::new();
    let mut merged = Vec::new();
    for [key, value] in children.as_chunks().0 {
        let Value::Scalar { text, plain } = &key.value else {
            return Err(Fault::new(key.at, "a key must be text"));
        };
        if let Some(first) = lines.insert(text.as_str(), key.at.line) {
            let cause = format!("duplicate key `{text}`, first given on line {first}");
            return Err(Fault::new(key.at, cause));
        }
        match (text == "<<" && *plain, &value.value) {
            (true, Value::List(sources)) => merged.extend(sources),
            (true, _) => merged.push(value),
            (false, _) => pairs.push((Rc::clone(key), Rc::clone(value))),
        }
    }
    let mut inherited = HashSet::new();
    for source in merged {
        let Value::Map(source) = &source.value else {
            return Err(Fault::new(source.at, "`<<` merges a map or a list of maps"));
        };
        for (key, value) in source {
            if key.text().is_some_and(|key| !lines.contains_key(key) && inherited.insert(key)) {
                pairs.push((Rc::clone(key), Rc::clone(value)));
            }
        }
    }
    Ok(Value::Map(pairs))
}

fn too_deep(at: Position) -> Fault {
    Fault::new(at, format!("values are nested deeper than the limit of {MAX_DEPTH}"))
}

fn position(marker: &Marker) -> Position {
    Position { line: marker.line(), column: marker.col() + 1 }
}
