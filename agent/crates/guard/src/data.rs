//! Reads the data files that are built in.

use std::io;

use serde::de::DeserializeOwned;

pub fn embedded<T: DeserializeOwned>(yaml: &str) -> io::Result<T> {
    serde_yaml::from_str(yaml).map_err(io::Error::other)
}
