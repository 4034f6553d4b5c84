//! Decides how much of an identity can be trusted with a credential.

use keyfence_capture::Image;
use keyfence_provider::Holder;
use keyfence_sandbox::protocol::Pin;

use super::{Identities, Identity, Program, Script};
use crate::snapshot::Snapshot;

const CHANGED: &str =
    "the sandbox can write it, and it is not what it was when the provider was attached";

impl Identities {
    pub async fn holder(&self, identity: &Identity, snapshot: &Snapshot) -> Holder {
        let Some(own) = identity.0.first().filter(|_| !snapshot.holders.is_empty()) else {
            return Holder::default();
        };
        let mut holder = self.weigh(own, snapshot).await;
        for ancestor in identity.ancestors() {
            let Holder { program, script, fixed, distrust, .. } =
                self.weigh(ancestor, snapshot).await;
            if distrust.is_none() {
                holder.ancestors.extend(program.into_iter().chain(script.filter(|_| fixed)));
            }
        }
        holder
    }

    /// One program as a holder, without its ancestors.
    async fn weigh(&self, program: &Program, snapshot: &Snapshot) -> Holder {
        let image = &program.image;
        let Some(path) = &image.path else { return Holder::default() };
        let fixed = self.files.is_fixed(path).await;
        let mut distrust = self.loader_fault(image).await;
        if !fixed && distrust.is_none() {
            let unchanged = snapshot.pins.contains_key(path)
                && if_pinned(self.files.binary_content(image, path).await, snapshot).is_some();
            distrust = (!unchanged).then(|| CHANGED.to_owned());
        }

        let mut script = None;
        if let Some(run) = program.script.as_ref().filter(|script| script.fixed_interpreter) {
            if let Some(env) = &run.through {
                distrust = distrust.or(self.loader_fault(env).await);
            }
            script = self.trusted_script(run, image, snapshot).await;
            // If the interpreter is listed too, what it runs makes no difference.
            if script.is_none() && is_listed(&run.name, snapshot) && !is_listed(path, snapshot) {
                script = Some(run.name.clone());
                distrust.get_or_insert_with(|| CHANGED.to_owned());
            }
        }
        let program = Some(as_listed(path, program.alias.as_deref(), snapshot));
        Holder { program, script, fixed, ancestors: Vec::new(), distrust }
    }

    async fn trusted_script(
        &self,
        script: &Script,
        image: &Image,
        snapshot: &Snapshot,
    ) -> Option<String> {
        match &script.real {
            Some(real) => Some(as_listed(real, script.alias(), snapshot)),
            None if snapshot.pins.is_empty() => None,
            None => {
                let started_by = script.through.as_ref().unwrap_or(image);
                if_pinned(self.files.script_content(started_by, &script.name).await, snapshot)
            }
        }
    }

    /// Why the dynamic loader may have put the sandbox's own code into this image.
    async fn loader_fault(&self, image: &Image) -> Option<String> {
        if image.preloaded {
            return Some("it was started with LD_PRELOAD or LD_AUDIT".to_owned());
        }
        if image.unchecked {
            return Some("its environment was too large to check".to_owned());
        }
        for folder in
            image.library_path.split([':', ';']).filter(|_| !image.library_path.is_empty())
        {
            // The loader expands `$ORIGIN` and the like, and takes an empty entry for `.`.
            if folder.contains('$') || !self.files.is_fixed(folder).await {
                return Some("the sandbox can write to a folder in its LD_LIBRARY_PATH".to_owned());
            }
        }
        None
    }
}

/// The file's path, if its content is what it was when it was attached.
fn if_pinned(content: Option<Pin>, snapshot: &Snapshot) -> Option<String> {
    content.filter(|now| snapshot.pins.get(&now.path) == Some(&now.digest)).map(|now| now.path)
}

fn is_listed(path: &str, snapshot: &Snapshot) -> bool {
    snapshot.holders.iter().any(|pattern| pattern.matches(path))
}

/// Of two names for one file, the one that a profile uses.
fn as_listed(real: &str, alias: Option<&str>, snapshot: &Snapshot) -> String {
    alias
        .filter(|alias| !is_listed(real, snapshot) && is_listed(alias, snapshot))
        .unwrap_or(real)
        .to_owned()
}
