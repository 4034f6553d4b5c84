//! Follows an HTTP/2 client's upload, for a response that would end before it does.

use tokio::{sync::watch, time::timeout};

use crate::{body::HTTP2_PAUSE, limits::BODY_TIME};

/// Changes with each piece that is read, and closes when no more will be.
pub struct Uploading(watch::Receiver<()>);

impl Uploading {
    pub fn new() -> (watch::Sender<()>, Self) {
        let (progress, follower) = watch::channel(());
        (progress, Self(follower))
    }

    pub fn is_over(&self) -> bool {
        self.0.has_changed().is_err()
    }

    /// Also returns at a pause, since the client may be waiting for its response.
    pub async fn keeps_moving(&mut self) {
        let _ = timeout(BODY_TIME, async {
            while let Ok(Ok(())) = timeout(HTTP2_PAUSE, self.0.changed()).await {}
        })
        .await;
    }

    pub async fn ends(&mut self) {
        while self.0.changed().await.is_ok() {}
    }
}
