//! What the prover is told of a provider, the same with an agent and without.

use std::path::Path;

use keyfence_policy::prove::CredentialScope;
use keyfence_provider::Profile;

/// Where each of a provider's credentials can go.
pub fn credential_scopes(
    provider: &str,
    profile: &Profile,
    home: &Path,
    token_scopes: &[String],
) -> Vec<CredentialScope> {
    let scope = |credential| CredentialScope {
        provider: provider.to_owned(),
        hosts: profile.hosts_of(credential),
        binaries: profile.entry(home).binaries,
        token_scopes: token_scopes.to_vec(),
    };
    let usable = profile.credentials.iter().filter(|credential| !credential.self_hosted_only);
    let mut scopes: Vec<_> = usable.map(scope).collect();
    scopes.dedup();
    scopes
}
