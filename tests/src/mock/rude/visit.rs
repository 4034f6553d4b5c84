//! One request to the origin, in either version of HTTP, and the record of it.

use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use super::manner::{Fault, Manner, Point};
use crate::mock::Error;

/// How long a stall or a small window lasts.
pub const PAUSE: Duration = Duration::from_millis(30);

/// The bytes 0 to 250, over and over, so that a piece that is lost or doubled shows.
pub fn content(length: usize) -> Vec<u8> {
    let mut all = Vec::from_iter(0..251).repeat(length / 251 + 1);
    all.truncate(length);
    all
}

#[derive(Clone, Debug)]
pub struct Visit {
    pub method: String,
    pub path: String,
    pub manner: Manner,
    /// Whether the origin said that it had not processed it.
    pub disowned: bool,
    /// Whether a reply was begun.
    pub answered: bool,
    /// The length of the request's body, if it ended and was [`content`].
    pub upload: Option<usize>,
}

type Script = Box<dyn Fn(&str, usize) -> Manner + Send + Sync>;

pub struct Book {
    script: Script,
    visits: Mutex<Vec<Visit>>,
}

/// What a version of HTTP does for a visit.
pub trait Line {
    /// Whether only an announced length can show that a reply was truncated.
    const TRUNCATES_BY_LENGTH: bool;

    async fn read(&mut self) -> Result<Option<Bytes>, Error>;
    async fn begin(&mut self, length: Option<usize>) -> Result<(), Error>;
    async fn write(&mut self, bytes: Bytes, is_last: bool) -> Result<(), Error>;
    /// Fails if the visit cannot go on.
    async fn commit(&mut self, fault: Fault) -> Result<(), Error>;
    /// Whether this fault says that the request was not processed.
    fn disowns(fault: Fault) -> bool;
}

impl Book {
    pub fn new(script: impl Fn(&str, usize) -> Manner + Send + Sync + 'static) -> Self {
        Self { script: Box::new(script), visits: Mutex::default() }
    }

    pub fn visits(&self) -> Vec<Visit> {
        self.visits.lock().clone()
    }

    /// Returns the visit's number, and its fault.
    pub fn enter(&self, method: &str, path: &str) -> (usize, Fault) {
        let mut visits = self.visits.lock();
        let manner = (self.script)(path, visits.iter().filter(|visit| visit.path == path).count());
        let (method, path) = (method.into(), path.into());
        visits.push(Visit { method, path, manner, disowned: false, answered: false, upload: None });
        (visits.len() - 1, manner.fault)
    }

    pub fn disown(&self, number: usize) {
        self.visits.lock()[number].disowned = true;
    }

    pub async fn serve<L: Line>(&self, number: usize, line: &mut L) -> Result<(), Error> {
        let Visit { path, manner: Manner { fault, at, sized }, .. } =
            self.visits.lock()[number].clone();
        let mut reply = Bytes::from(content(path.rsplit('/').next().unwrap().parse()?));
        let (early, late) = match at {
            Point::Request(bytes) if fault != Fault::Truncate => (Some(bytes), None),
            Point::Request(bytes) | Point::Reply(bytes) => (None, Some(bytes)),
        };

        let mut upload = Vec::new();
        let mut ended = read(line, &mut upload, early.unwrap_or(0)).await?;
        if early.is_some() {
            self.visits.lock()[number].disowned = L::disowns(fault);
            line.commit(fault).await?;
        }
        ended = ended || read(line, &mut upload, usize::MAX).await?;
        self.visits.lock()[number].upload =
            Some(upload.len()).filter(|length| ended && upload == content(*length));

        self.visits.lock()[number].answered = true;
        line.begin(
            (sized || fault == Fault::Truncate && L::TRUNCATES_BY_LENGTH).then_some(reply.len()),
        )
        .await?;
        if let Some(bytes) = late {
            line.write(reply.split_to(bytes.min(reply.len().saturating_sub(1))), false).await?;
            // Time for what has been written to leave, which a reset would take with it.
            tokio::time::sleep(PAUSE / 10).await;
            // If the head has not left after all, the reset is all that the client sees.
            self.visits.lock()[number].disowned = L::disowns(fault);
            line.commit(fault).await?;
        }
        line.write(reply, true).await
    }
}

/// Reads until `upload` has `length` bytes, and returns whether it has ended.
async fn read(line: &mut impl Line, upload: &mut Vec<u8>, length: usize) -> Result<bool, Error> {
    while upload.len() < length {
        let Some(bytes) = line.read().await? else { return Ok(true) };
        upload.extend_from_slice(&bytes);
    }
    Ok(false)
}
