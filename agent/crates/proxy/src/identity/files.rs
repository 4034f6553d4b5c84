//! Asks about the sandbox's files, and remembers the answers for a while.

use std::{
    collections::HashMap,
    hash::Hash,
    sync::Arc,
    time::{Duration, Instant},
};

use keyfence_capture::Image;
use keyfence_provider::BoxFuture;
use keyfence_sandbox::protocol::{Examined, Pin};
use parking_lot::Mutex;

/// How long an upgrade on the host can go unnoticed.
const FRESH: Duration = Duration::from_secs(5);
const CAPACITY: usize = 1024;
/// File times come from a clock that may lag by a tick.
const TICK: Duration = Duration::from_millis(10);

/// The files as a sandbox sees them. `None` means that it did not answer.
pub trait View: Send + Sync {
    fn examine(&self, paths: Vec<String>) -> BoxFuture<'_, Option<Vec<Option<Examined>>>>;

    fn pin(&self, patterns: Vec<String>) -> BoxFuture<'_, Option<Vec<Pin>>>;
}

type Cache<K, V> = Mutex<HashMap<K, V>>;

pub struct Files {
    view: Arc<dyn View>,
    examined: Cache<String, (Instant, Option<Arc<Examined>>)>,
    /// The digest of what an image ran from a writable path, which no later change can alter.
    ran: Cache<(Duration, String), Option<Pin>>,
    /// Each question costs the sandbox a process, so they are put one at a time.
    turn: tokio::sync::Mutex<()>,
}

impl Files {
    pub fn new(view: Arc<dyn View>) -> Self {
        Self { view, examined: Mutex::default(), ran: Mutex::default(), turn: Default::default() }
    }

    pub async fn examine(&self, path: &str) -> Option<Arc<Examined>> {
        let known = || {
            self.examined
                .lock()
                .get(path)
                .filter(|(when, _)| when.elapsed() < FRESH)
                .map(|(_, found)| found.clone())
        };
        if !path.starts_with('/') {
            return None;
        }
        if let Some(found) = known() {
            return found;
        }
        let _turn = self.turn.lock().await;
        if let Some(found) = known() {
            return found;
        }
        let found = self.view.examine(vec![path.to_owned()]).await?.pop()?.map(Arc::new);
        remember(&self.examined, path.to_owned(), (Instant::now(), found.clone()));
        found
    }

    pub async fn is_fixed(&self, path: &str) -> bool {
        self.examine(path).await.is_some_and(|found| found.fixed)
    }

    /// The content of the binary that `image` runs, if the file at its path is still that one.
    pub async fn binary_content(&self, image: &Image, path: &str) -> Option<Pin> {
        self.once(image, path, async {
            let pin = self
                .view
                .pin(vec![path.to_owned()])
                .await?
                .into_iter()
                .find(|pin| pin.path == path);
            Some(pin.filter(|pin| (pin.inode, pin.changed) == (image.inode, image.changed)))
        })
        .await
    }

    /// The content of the script that `image` started, if nothing on its path has changed since.
    pub async fn script_content(&self, image: &Image, name: &str) -> Option<Pin> {
        self.once(image, name, async {
            let pins = self.view.pin(vec![name.to_owned()]).await?;
            let now = self.view.examine(vec![name.to_owned()]).await?.pop()?;
            let undisturbed = now
                .filter(|now| now.disturbed.is_some_and(|last| last + TICK < image.start_time()));
            Some(undisturbed.and_then(|now| pins.into_iter().find(|pin| pin.path == now.real)))
        })
        .await
    }

    async fn once(
        &self,
        image: &Image,
        path: &str,
        find: impl Future<Output = Option<Option<Pin>>>,
    ) -> Option<Pin> {
        let key = (image.started, path.to_owned());
        let _turn = self.turn.lock().await;
        if let Some(known) = self.ran.lock().get(&key) {
            return known.clone();
        }
        let found = find.await?;
        remember(&self.ran, key, found.clone());
        found
    }
}

fn remember<K: Hash + Eq, V>(cache: &Cache<K, V>, key: K, value: V) {
    let mut cache = cache.lock();
    if cache.len() >= CAPACITY {
        cache.clear();
    }
    cache.insert(key, value);
}
