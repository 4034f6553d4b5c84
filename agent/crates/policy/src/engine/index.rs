//! Finds the few endpoints and statements that can bear on a question, among many that cannot.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use crate::cedar::{Statement, Translated};
use crate::flow::Destination;

/// Endpoints by host.
#[derive(Default)]
pub(super) struct HostIndex {
    /// An exact host is filed under itself, a wildcard under the domain after its last wildcard,
    /// and an endpoint with no host under the empty string.
    by_domain: HashMap<String, Vec<Arc<Translated>>>,
}

impl HostIndex {
    pub fn insert(&mut self, endpoint: Arc<Translated>) {
        let domain = endpoint.site.endpoint.host.as_ref().map(crate::HostPattern::fixed_end);
        self.by_domain.entry(domain.unwrap_or_default().to_owned()).or_default().push(endpoint);
    }

    pub fn exactly(&self, host: &str) -> impl Iterator<Item = &Arc<Translated>> {
        self.by_domain.get(host).into_iter().flatten().filter(move |found| {
            found.site.endpoint.host.as_ref().and_then(|pattern| pattern.exact()) == Some(host)
        })
    }

    /// The endpoints that have this host and port, in policy order.
    pub fn at(&self, destination: &Destination) -> Vec<&Arc<Translated>> {
        let host = destination.policy_host();
        let domains = std::iter::successors(Some(host), |name| Some(name.split_once('.')?.1));
        let filed = domains.chain([""]).filter_map(|domain| self.by_domain.get(domain)).flatten();
        let mut found: Vec<_> =
            filed.filter(|found| found.site.endpoint.covers(host, destination.port)).collect();
        found.sort_by_key(|found| found.site.id);
        found
    }
}

/// Statements by the fixed text that their path starts with.
#[derive(Default)]
pub(crate) struct PathIndex {
    by_prefix: HashMap<String, Vec<Arc<Statement>>>,
    lengths: BTreeSet<usize>,
    pub reads_query: bool,
    pub reads_orders: bool,
}

impl PathIndex {
    pub(super) fn insert(&mut self, statement: &Arc<Statement>) {
        let prefix = statement.paths().map(|glob| glob.prefix()).max_by_key(|prefix| prefix.len());
        let prefix = prefix.unwrap_or_default().to_ascii_lowercase();
        let reads_query = |condition| matches!(condition, &crate::cedar::Condition::Query(..));
        self.reads_query |= statement.conditions.iter().any(reads_query);
        let reads_orders = |condition| matches!(condition, &crate::cedar::Condition::Orders(..));
        self.reads_orders |= statement.conditions.iter().any(reads_orders);
        self.lengths.insert(prefix.len());
        self.by_prefix.entry(prefix).or_default().push(Arc::clone(statement));
    }

    /// The statements whose paths match, in policy order.
    pub(super) fn at(&self, path: &str) -> Vec<&Arc<Statement>> {
        let lower = path.to_ascii_lowercase();
        let prefixes = self.lengths.range(..=lower.len()).filter_map(|&length| lower.get(..length));
        let filed = prefixes.filter_map(|prefix| self.by_prefix.get(prefix)).flatten();
        in_order(filed.filter(|statement| statement.paths().all(|glob| glob.matches(path))))
    }

    pub fn all(&self) -> Vec<&Arc<Statement>> {
        in_order(self.by_prefix.values().flatten())
    }
}

fn in_order<'a>(statements: impl Iterator<Item = &'a Arc<Statement>>) -> Vec<&'a Arc<Statement>> {
    let mut statements: Vec<_> = statements.collect();
    statements.sort_by_key(|statement| (statement.site.id, statement.index));
    statements
}
