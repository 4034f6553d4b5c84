//! Cuts paths by git's routes.
//!
//! The routes are the same for every policy, so an example of each is tried before any search.

use super::domain::Domain;
use super::search::{Exhausted, Region, Search};
use crate::body::git::ROUTES;
use crate::glob::Glob;

/// Splits each region into the paths of each route, the odd spellings of those, and all others.
pub(super) fn split(search: &mut Search, regions: &[Region]) -> Result<Vec<Region>, Exhausted> {
    let mut routes = Vec::from_iter(ROUTES.iter());
    routes.dedup_by_key(|route| route.tail);
    let claimed = Vec::from_iter(routes.iter().map(|route| &route.loose));
    let mut parts = Vec::new();
    for region in regions {
        parts.extend(part(search, region, None, &claimed, "")?);
        for (index, route) in routes.iter().enumerate() {
            let mut outside = Vec::from_iter(claimed.iter().take(index).copied());
            let tail = format!("/{}", route.tail.replace('*', "x"));
            parts.extend(part(search, region, Some(&route.exact), &outside, &tail)?);
            if route.loose != route.exact {
                outside.push(&route.exact);
                parts.extend(part(search, region, Some(&route.loose), &outside, &(tail + "/"))?);
            }
        }
    }
    Ok(parts)
}

/// What is left of a region within one glob and without others. Its paths may well end in `tail`.
fn part(
    search: &mut Search,
    region: &Region,
    within: Option<&Glob>,
    without: &[&Glob],
    tail: &str,
) -> Result<Option<Region>, Exhausted> {
    let inside = Vec::from_iter(region.inside.iter().chain(within).cloned());
    let outside = Vec::from_iter(region.outside.iter().chain(without.iter().copied()).cloned());
    let fits = |path: &String| {
        inside.iter().all(|glob| glob.matches(path))
            && !outside.iter().any(|glob| glob.matches(path))
    };
    let starts =
        [region.sample.clone(), format!("{}x", region.sample), region.sample.to_uppercase()];
    let guesses = starts.map(|start| start + tail);
    let sample = match guesses.into_iter().filter(|path| Domain::Path.holds(path)).find(fits) {
        Some(guess) => Some(guess),
        None => search.find(Domain::Path, &inside, &outside)?,
    };
    Ok(sample.map(|sample| Region { sample, inside, outside }))
}
