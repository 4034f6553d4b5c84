//! Finds out why a placeholder did not resolve.

use super::binding::{Fit, Target};
use super::credentials::Credentials;
use super::error::{InjectError, InjectErrorKind};
use super::holder::Holder;
use crate::profile::describe_place;

impl Credentials {
    /// Says why the placeholder for `variable` was left in a request.
    pub(super) fn explain(
        &self,
        variable: &str,
        target: &Target<'_>,
        holder: &Holder,
    ) -> InjectError {
        let owners = self.bindings.iter().filter(|binding| {
            binding.variables.iter().any(|own| own == variable)
                && binding.provider.current().provider.supplies(binding.index)
        });
        let nearest = owners.map(|binding| (binding, binding.nearest(target, holder))).rev();
        let Some((binding, nearest)) = nearest.max_by_key(|(_, near)| near.map(|(fit, _)| fit))
        else {
            return InjectError::unknown(variable);
        };
        let provider = binding.provider.name();
        let (program, place) = (holder.name(), format!("{}:{}", target.host, target.port));
        let (kind, reason) = match nearest {
            None => (
                InjectErrorKind::OutOfScope,
                format!("is not sent to {place}: it has no endpoint, and no `credential_binding`"),
            ),
            Some((Fit::OtherEndpoint, _)) => {
                let places = binding.reaches.iter().map(|reach| reach.endpoint.to_string());
                let places = Vec::from_iter(places.collect::<indexmap::IndexSet<_>>()).join(", ");
                (InjectErrorKind::OutOfScope, format!("is not sent to {place}, only to {places}"))
            }
            Some((Fit::OtherBinary, reach)) => {
                let mut reason =
                    format!("is not given to {program}, only to {}", reach.programs.describe());
                // Otherwise the binaries are those of the policy's entry.
                if !binding.provider.profile().endpoints.is_empty() {
                    reason +=
                        &format!("; `keyfence provider update {provider} --binary PATH` adds one");
                }
                (InjectErrorKind::OutOfScope, reason)
            }
            Some((Fit::Distrusted, _)) => (
                InjectErrorKind::Distrusted,
                format!(
                    "is not given to {program}: {}",
                    holder.distrust.as_deref().unwrap_or_default()
                ),
            ),
            Some((Fit::Insecure, _)) => (
                InjectErrorKind::Insecure,
                format!("is sent only over TLS, unless its `endpoints` list http://{place}"),
            ),
            Some((Fit::Admitted, _)) => (
                InjectErrorKind::Misplaced,
                format!(
                    "goes only in its slot ({}), and its placeholder stands elsewhere in the request",
                    describe_place(binding.provider.profile(), binding.index)
                ),
            ),
        };
        InjectError::new(
            kind,
            provider,
            format_args!("{variable} of provider '{provider}' {reason}"),
        )
    }
}
