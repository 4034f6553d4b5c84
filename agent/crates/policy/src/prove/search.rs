//! Decides whether any text matches some globs and avoids others, by walking their product
//! automaton.

use std::collections::{HashMap, HashSet, VecDeque};

use super::domain::{Domain, State, alphabet};
use crate::glob::Glob;

/// The work allowed for one analysis, in automaton steps: a few seconds at most.
const BUDGET: usize = 40_000_000;

/// The analysis ran out of its budget.
#[derive(Clone, Copy, Debug)]
pub(super) struct Exhausted;

/// Texts that the same globs match, so that one of them can stand for all.
#[derive(Clone, Debug)]
pub(super) struct Region {
    pub sample: String,
    pub inside: Vec<Glob>,
    pub outside: Vec<Glob>,
}

impl Region {
    /// The narrowest way that the policy spells it.
    pub fn name(&self) -> &str {
        let narrowest = self
            .inside
            .iter()
            .max_by_key(|glob| (glob.steps().len(), !glob.as_str().contains("**")));
        narrowest.map_or(&self.sample, Glob::as_str)
    }
}

type Query = (Domain, Vec<Glob>, Vec<Glob>);

pub(super) struct Search {
    budget: usize,
    answers: HashMap<Query, Option<String>>,
}

/// Where a walk stands after some text.
struct Walk {
    text: String,
    state: State,
    /// The states of each glob that must match.
    wanted: Vec<Vec<usize>>,
    /// The live states of the globs that must not, as sorted (glob, state) pairs.
    avoided: Vec<(usize, usize)>,
}

impl Search {
    pub fn new() -> Self {
        Self { budget: BUDGET, answers: HashMap::new() }
    }

    pub fn spend(&mut self, work: usize) -> Result<(), Exhausted> {
        self.budget = self.budget.saturating_sub(work);
        if self.budget == 0 { Err(Exhausted) } else { Ok(()) }
    }

    /// A shortest text of `domain` that matches all of `wanted` and none of `avoided`.
    pub fn find<'a>(
        &mut self,
        domain: Domain,
        wanted: impl IntoIterator<Item = &'a Glob>,
        avoided: impl IntoIterator<Item = &'a Glob>,
    ) -> Result<Option<String>, Exhausted> {
        let wanted: Vec<Glob> = wanted.into_iter().cloned().collect();
        let may_meet = |glob: &&Glob| wanted.iter().all(|other| other.may_overlap(glob));
        let avoided: Vec<&Glob> = avoided.into_iter().collect();
        self.spend(1 + avoided.len() / 4)?;
        if !wanted.iter().all(|glob| may_meet(&glob))
            || wanted.iter().any(|glob| avoided.contains(&glob))
        {
            return Ok(None);
        }
        let avoided: Vec<Glob> = avoided.into_iter().filter(may_meet).cloned().collect();
        if let Some(text) = wanted.iter().find_map(Glob::literal) {
            return Ok((avoided.is_empty() && domain.holds(text)).then(|| text.to_owned()));
        }
        let query = (domain, wanted, avoided);
        if let Some(answer) = self.answers.get(&query) {
            return Ok(answer.clone());
        }
        let answer = self.walk(domain, &query.1, &query.2)?;
        self.answers.insert(query, answer.clone());
        Ok(answer)
    }

    /// Breadth first. Of two walks that differ only in their avoided states, the one with a subset
    /// of the other's can do all that the other can, so the other is dropped. Without that, deny
    /// rules with several `*` would multiply into each other.
    fn walk(
        &mut self,
        domain: Domain,
        wanted: &[Glob],
        avoided: &[Glob],
    ) -> Result<Option<String>, Exhausted> {
        let alphabet = alphabet(wanted.iter().chain(avoided));
        let mut seen = HashMap::<_, Vec<Vec<(usize, usize)>>>::new();
        let mut queue = VecDeque::from([Walk::start(wanted, avoided)]);
        while let Some(walk) = queue.pop_front() {
            if domain.accepts(walk.state) && walk.matches(wanted, avoided) {
                return Ok(Some(walk.text));
            }
            self.spend(alphabet.len())?;
            for next in alphabet.iter().filter_map(|&c| walk.then(c, domain, wanted, avoided)) {
                let rivals = seen.entry((next.state, next.wanted.clone())).or_default();
                self.spend(8 + walk.avoided.len() + rivals.len())?;
                let within = |rival: &Vec<_>| {
                    rival.iter().all(|state| next.avoided.binary_search(state).is_ok())
                };
                if !rivals.iter().any(within) {
                    rivals.push(next.avoided.clone());
                    queue.push_back(next);
                }
            }
        }
        Ok(None)
    }

    /// Splits `domain` by which of `globs` match.
    pub fn regions<'a>(
        &mut self,
        domain: Domain,
        globs: impl IntoIterator<Item = &'a Glob>,
    ) -> Result<Vec<Region>, Exhausted> {
        let mut distinct = HashSet::new();
        let globs = globs.into_iter().filter(|glob| distinct.insert(*glob));
        let (literals, wildcards): (Vec<_>, Vec<_>) =
            globs.partition(|glob| glob.literal().is_some());
        let rest = self.find(domain, [], literals.iter().copied())?;
        let mut regions = Vec::from_iter(rest.map(|sample| Region {
            sample,
            inside: Vec::new(),
            outside: Vec::new(),
        }));
        for glob in wildcards {
            self.spend(regions.len())?;
            let mut halves = Vec::new();
            for region in &mut regions {
                halves.extend(self.split(domain, region, glob, &literals)?);
            }
            regions.extend(halves);
        }
        let points = literals.iter().filter_map(|&glob| {
            let sample = glob.literal()?.to_owned();
            Some(Region { sample, inside: vec![glob.clone()], outside: Vec::new() })
        });
        let wide = regions.into_iter().map(|mut region| {
            let inside =
                |literal: &&&Glob| region.inside.iter().all(|glob| glob.may_overlap(literal));
            region.outside.extend(literals.iter().filter(inside).map(|&literal| literal.clone()));
            region
        });
        Ok(points.chain(wide).collect())
    }

    /// Narrows `region` to its sample's side of `glob`, and returns the other side if there is one.
    fn split(
        &mut self,
        domain: Domain,
        region: &mut Region,
        glob: &Glob,
        literals: &[&Glob],
    ) -> Result<Option<Region>, Exhausted> {
        if !region.inside.iter().all(|other| other.may_overlap(glob)) {
            return Ok(None);
        }
        let mut other = region.clone();
        let (with, without) =
            if glob.matches(&region.sample) { (region, &mut other) } else { (&mut other, region) };
        with.inside.push(glob.clone());
        without.outside.push(glob.clone());
        let sample =
            self.find(domain, &other.inside, other.outside.iter().chain(literals.iter().copied()))?;
        Ok(sample.map(|sample| Region { sample, ..other }))
    }
}

impl Walk {
    fn start(wanted: &[Glob], avoided: &[Glob]) -> Self {
        let first = |glob: &Glob| {
            let mut states = Vec::new();
            glob.enter(0, &mut states);
            states
        };
        let avoided = avoided.iter().enumerate();
        let avoided = avoided
            .flat_map(|(index, glob)| first(glob).into_iter().map(move |state| (index, state)));
        Self {
            text: String::new(),
            state: State::Start,
            wanted: wanted.iter().map(first).collect(),
            avoided: avoided.collect(),
        }
    }

    fn matches(&self, wanted: &[Glob], avoided: &[Glob]) -> bool {
        let accepts = |&(index, state): &(usize, usize)| {
            avoided.get(index).is_some_and(|glob| glob.steps().len() == state)
        };
        wanted.iter().zip(&self.wanted).all(|(glob, states)| states.contains(&glob.steps().len()))
            && !self.avoided.iter().any(accepts)
    }

    fn then(&self, c: char, domain: Domain, wanted: &[Glob], avoided: &[Glob]) -> Option<Self> {
        let state = domain.step(self.state, c)?;
        let advance = |(glob, states): (&Glob, &Vec<usize>)| {
            let mut next = Vec::new();
            states.iter().for_each(|&state| glob.advance(state, c, &mut next));
            (!next.is_empty()).then_some(next)
        };
        let wanted = wanted.iter().zip(&self.wanted).map(advance).collect::<Option<_>>()?;
        let (mut live, mut next) = (Vec::new(), Vec::new());
        for states in self.avoided.chunk_by(|a, b| a.0 == b.0) {
            let index = states.first()?.0;
            let glob = avoided.get(index)?;
            states.iter().for_each(|&(_, state)| glob.advance(state, c, &mut next));
            live.extend(next.drain(..).map(|state| (index, state)));
        }
        Some(Self { text: format!("{}{c}", self.text), state, wanted, avoided: live })
    }
}
