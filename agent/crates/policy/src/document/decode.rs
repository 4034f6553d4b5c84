//! Feeds the tree to serde. The wanted type says how a scalar is read, so `"443"` can be a port
//! and `1000` a user name.

use std::fmt::Display;
use std::rc::Rc;
use std::str::FromStr;

use serde::de::value::MapAccessDeserializer;
use serde::de::{self, DeserializeSeed, Deserializer, IntoDeserializer, Visitor};

use super::tree::{Node, Spare, Value};
use super::{Fault, Position};

impl de::Error for Fault {
    fn custom<T: Display>(cause: T) -> Self {
        Self { at: None, cause: cause.to_string() }
    }

    fn unknown_field(found: &str, known: &'static [&'static str]) -> Self {
        if let Some(cause) = super::foreign::unsupported(found) {
            return Self::custom(cause);
        }
        match nearest(found, known) {
            Some(key) => Self::custom(format!("unknown key `{found}`; did you mean `{key}`?")),
            None => Self::custom(format!("unknown key `{found}`")),
        }
    }

    fn unknown_variant(found: &str, known: &'static [&'static str]) -> Self {
        Self::custom(format!("unknown value `{found}`; use one of: {}", known.join(", ")))
    }

    fn missing_field(key: &'static str) -> Self {
        Self::custom(format!("`{key}` is missing"))
    }
}

fn nearest<'a>(found: &str, known: &[&'a str]) -> Option<&'a str> {
    let found: String = found.to_lowercase().chars().take(64).collect();
    let likeness = |key: &str| strsim::jaro_winkler(&found, key);
    known.iter().copied().max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
}

/// The value that `text` spells, provided that no spelling is lost (as with `1.10` or `007`).
fn exactly<T: FromStr + ToString>(text: &str) -> Option<T> {
    text.parse().ok().filter(|value: &T| value.to_string() == text)
}

macro_rules! parse_scalars {
    ($($method:ident $visit:ident $wanted:literal)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
            let Some(text) = self.text() else { return self.deserialize_any(visitor) };
            match text.to_ascii_lowercase().parse() {
                Ok(value) => visitor.$visit(value),
                Err(_) => Err(Fault::new(self.at, format!("`{text}` is not {}", $wanted))),
            }
        }
    )*};
}

impl<'de> Deserializer<'de> for &'de Node {
    type Error = Fault;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        match &self.value {
            Value::Null => visitor.visit_unit(),
            Value::List(items) => visitor.visit_seq(Items(items.iter())),
            Value::Map(pairs) => visitor.visit_map(Pairs::new(pairs)),
            Value::Scalar { text, plain: false } => visitor.visit_borrowed_str(text),
            Value::Scalar { text, plain: true } => {
                if let Some(value) = exactly(text) {
                    visitor.visit_bool(value)
                } else if let Some(value) = exactly(text) {
                    visitor.visit_u64(value)
                } else if let Some(value) = exactly(text) {
                    visitor.visit_i64(value)
                } else if let Some(value) = exactly(text).filter(|value: &f64| value.is_finite()) {
                    visitor.visit_f64(value)
                } else {
                    visitor.visit_borrowed_str(text)
                }
            }
        }
    }

    parse_scalars! {
        deserialize_bool visit_bool "`true` or `false`"
        deserialize_u8 visit_u8 "a number from 0 to 255"
        deserialize_u16 visit_u16 "a number from 0 to 65535"
        deserialize_u32 visit_u32 "a number from 0 to 4294967295"
        deserialize_u64 visit_u64 "a whole number, 0 or more"
        deserialize_i8 visit_i64 "a whole number"
        deserialize_i16 visit_i64 "a whole number"
        deserialize_i32 visit_i64 "a whole number"
        deserialize_i64 visit_i64 "a whole number"
        deserialize_f32 visit_f64 "a number"
        deserialize_f64 visit_f64 "a number"
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        match &self.value {
            Value::Scalar { text, .. } => visitor.visit_borrowed_str(text),
            Value::Null => Err(de::Error::custom("a value is missing here")),
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        self.deserialize_str(visitor)
    }

    fn deserialize_identifier<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        self.deserialize_str(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        match self.value {
            Value::Null => visitor.visit_none(),
            _ => visitor.visit_some(self),
        }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        match &self.value {
            Value::Null => visitor.visit_seq(Items([].iter())),
            Value::List(items) => visitor.visit_seq(Items(items.iter())),
            _ => Err(de::Error::custom("expected a list here")),
        }
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        match &self.value {
            Value::Null => visitor.visit_map(Pairs::new(&[])),
            Value::Map(pairs) => visitor.visit_map(Pairs::new(pairs)),
            _ => Err(de::Error::custom("expected `key: value` pairs here")),
        }
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Fault> {
        let Value::Map(pairs) = &self.value else { return self.deserialize_map(visitor) };
        visitor.visit_map(Pairs { fields: Some(fields), ..Pairs::new(pairs) })
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Fault> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Fault> {
        match &self.value {
            Value::Scalar { text, .. } => {
                let known = variants.iter().copied().find(|name| name.eq_ignore_ascii_case(text));
                visitor.visit_enum(known.unwrap_or(text).into_deserializer())
            }
            Value::Map(pairs) if pairs.len() == 1 => {
                visitor.visit_enum(MapAccessDeserializer::new(Pairs::new(pairs)))
            }
            _ => Err(de::Error::custom(format!("expected one of: {}", variants.join(", ")))),
        }
    }

    serde::forward_to_deserialize_any! {
        char bytes byte_buf unit unit_struct tuple tuple_struct ignored_any
    }
}

struct Items<'de>(std::slice::Iter<'de, Rc<Node>>);

impl<'de> de::SeqAccess<'de> for Items<'de> {
    type Error = Fault;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Fault> {
        let Some(item) = self.0.next() else { return Ok(None) };
        seed.deserialize(&**item).map(Some).map_err(|fault| {
            let at = blamed_item(item, &fault.cause).unwrap_or(item.at);
            fault.or_at(at)
        })
    }
}

/// Serde passes on nothing but text, so a check that spans several fields points at one item of a
/// list by starting its message with `list[index]: `.
fn blamed_item(node: &Node, cause: &str) -> Option<Position> {
    let (list, index) = cause.split_once("]: ")?.0.split_once('[')?;
    Some(node.child(list)?.1.child(index)?.0)
}

struct Pairs<'de> {
    rest: std::slice::Iter<'de, (Rc<Node>, Rc<Node>)>,
    current: Option<&'de (Rc<Node>, Rc<Node>)>,
    /// The keys that are known, if it is a struct.
    fields: Option<&'static [&'static str]>,
}

impl<'de> Pairs<'de> {
    fn new(pairs: &'de [(Rc<Node>, Rc<Node>)]) -> Self {
        Self { rest: pairs.iter(), current: None, fields: None }
    }
}

impl<'de> de::MapAccess<'de> for Pairs<'de> {
    type Error = Fault;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Fault> {
        let fields = self.fields;
        self.current = self.rest.find(|(key, _)| {
            let is_unknown = fields.zip(key.text()).is_some_and(|(all, key)| !all.contains(&key));
            let is_skipped = is_unknown && key.spare.get() != Spare::No;
            if is_skipped {
                key.spare.set(Spare::Skipped);
            }
            !is_skipped
        });
        let Some((key, _)) = self.current else { return Ok(None) };
        seed.deserialize(&**key).map(Some).map_err(|fault| fault.or_at(key.at))
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Fault> {
        let Some((key, value)) = self.current.take() else {
            return Err(de::Error::custom("a value without a key"));
        };
        // A block starts on the line after its key, and the key is what the reader looks for.
        let at = if value.text().is_some() { value.at } else { key.at };
        seed.deserialize(&**value).map_err(|fault| fault.or_at(at))
    }
}
