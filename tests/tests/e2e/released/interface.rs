//! Commands, flags, routes and JSON keys. An addition passes, and a rename or a removal fails.

use std::collections::BTreeSet;
use std::fs;

use keyfence_tests::{keyfence, requires};
use serde_json::Value;

use super::{Release, Services, releases, script};
use crate::support::PYTHON;

#[test]
fn every_released_command_and_flag_is_accepted() {
    for release in releases() {
        let list = release.text("commands.txt");
        let lines = Vec::from_iter(list.lines().filter(|line| !line.starts_with('#')));
        assert!(!lines.is_empty());
        for line in lines {
            // Arguments are read in order, so help comes only if all before it are understood.
            let help = (!line.starts_with("help ")).then_some("--help");
            keyfence(line.split(' ').chain(help)).run().success();
        }
    }
}

#[test]
fn every_released_call_is_answered_with_its_keys() {
    requires!(root, "curl", PYTHON);
    for release in releases() {
        let services = Services::start();
        let agent = services.agent().start();
        let list = release.text("calls.txt");
        let (heading, calls) = list.split_once("\n$ ").unwrap();
        let (mut recorded, mut lost) = (heading.to_owned(), Vec::new());
        for call in calls.split("\n$ ") {
            let (command, released) = call.split_once('\n').unwrap_or((call, ""));
            let mut keys = BTreeSet::new();
            for value in script(&agent, command).run().success().json_lines() {
                gather("", &value, &mut keys);
            }
            let is_lost = |key: &&str| !key.is_empty() && !keys.iter().any(|now| keeps(now, key));
            lost.extend(
                released.lines().filter(is_lost).map(|key| format!("{key}, of: {command}")),
            );
            recorded += &format!("\n$ {command}\n");
            recorded.extend(keys.iter().flat_map(|key| [key, "\n"]));
        }
        assert!(lost.is_empty(), "these released keys are gone:\n{}", lost.join("\n"));
        if let Release::Recording(folder) = release {
            fs::write(folder.join("calls.txt"), recorded).unwrap();
        }
    }
}

/// Notes the place and type of each value that holds no other, as in `.users[].name string`.
fn gather(place: &str, value: &Value, keys: &mut BTreeSet<String>) {
    let kind = match value {
        Value::Object(fields) if !fields.is_empty() => {
            return fields.iter().for_each(|(key, v)| gather(&format!("{place}.{key}"), v, keys));
        }
        Value::Array(items) if !items.is_empty() => {
            return items.iter().for_each(|item| gather(&format!("{place}[]"), item, keys));
        }
        Value::String(_) => " string",
        Value::Number(_) => " number",
        Value::Bool(_) => " boolean",
        _ => "",
    };
    if !place.is_empty() {
        keys.insert(format!("{place}{kind}"));
    }
}

/// A released key with no type was null or empty, and may now hold anything.
fn keeps(now: &str, released: &str) -> bool {
    now.strip_prefix(released)
        .is_some_and(|rest| rest.is_empty() || rest.starts_with([' ', '.', '[']))
}
