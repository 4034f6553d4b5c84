//! The levels of attached providers that are not in force, kept so that a refusal can name one.

use super::Engine;
use super::slice::{Purpose, Slice};
use crate::body::Payload;
use crate::cedar::Guardrails;
use crate::invalid::Invalid;
use crate::layers::{Layer, Layers, Level, Links};
use crate::request::Request;

/// The whole policy as it would be with one provider at another level. It decides nothing.
pub(super) struct Wider {
    level: Level,
    engine: Engine,
}

impl Wider {
    pub fn compile(
        level: &Level,
        layers: &Layers,
        guardrails: &Guardrails,
        links: &Links,
    ) -> Result<Self, Invalid> {
        let mut layers = layers.clone();
        layers.providers.insert(level.provider.clone(), level.entry.clone());
        Ok(Self { level: level.clone(), engine: Engine::compile(&layers, guardrails, links)? })
    }
}

impl Slice {
    /// `PROVIDER:LEVEL` for the first level that would allow a request.
    pub(super) fn level_for(&self, request: &Request, payload: Payload) -> Option<String> {
        let allows = |Wider { level, engine }: &&Wider| {
            let is_its =
                |layer: &Layer| matches!(layer, Layer::Provider(name) if *name == level.provider);
            self.inspecting().any(|site| is_its(&site.origin.layer))
                && engine
                    .slice(Purpose::Connection, &self.flow.caller, &self.flow.destination)
                    .is_ok_and(|slice| slice.decide(request, payload).is_ok())
        };
        let Level { provider, name, .. } = &self.shared.wider.iter().find(allows)?.level;
        Some(format!("{provider}:{name}"))
    }
}
