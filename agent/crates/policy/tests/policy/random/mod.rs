//! Seeded property tests: the translation against a plain reference, and the prover against brute
//! force. `PROPTEST_CASES` and `PROPTEST_RNG_SEED` widen a run.

mod generate;
mod reference;

use keyfence_policy::prove::{Risk, against};
use keyfence_policy::*;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use self::generate::{HOSTILE, SMALL};
use crate::rig::{compile, outcome};
use crate::shipped::assert_valid_cedar;
use crate::updates::remedied;

fn seeded(cases: u32) -> ProptestConfig {
    let given = ProptestConfig::default();
    ProptestConfig {
        cases: if std::env::var_os("PROPTEST_CASES").is_some() { given.cases } else { cases },
        rng_seed: if given.rng_seed == RngSeed::Random {
            RngSeed::Fixed(1)
        } else {
            given.rng_seed
        },
        failure_persistence: None,
        max_shrink_iters: 300,
        ..given
    }
}

proptest! {
    #![proptest_config(seeded(48))]

    #[test]
    fn cedar_decides_as_the_reference_does(
        layers in HOSTILE.layers(),
        checks in prop::collection::vec(HOSTILE.check(), 60),
    ) {
        let engine = compile(&layers);
        for check in checks {
            let outcome = outcome(&engine, &check);
            prop_assert_ne!(outcome, "policy_error");
            let allowed = matches!(outcome, "allow" | "audit");
            prop_assert_eq!(allowed, reference::allows(&layers, &check), "{}: {}", check, outcome);
        }
    }

    #[test]
    fn hostile_text_stays_text_in_cedar_and_in_yaml(layers in HOSTILE.layers(), text in ".{1,12}") {
        let mut layers = layers;
        let name = Pattern::exactly(&text).unwrap();
        let rules = [
            (Protocol::Graphql, Rule { operation_name: Some(name.clone()), fields: vec![name.clone()], ..Rule::default() }),
            (Protocol::Mcp, Rule { tool: Some(format!("{}*", name.as_str()).parse::<Pattern>().unwrap().into()), ..Rule::default() }),
            (Protocol::JsonRpc, Rule { method: Some(text.replace('*', "\"")), ..Rule::default() }),
        ];
        let endpoints = rules.map(|(protocol, rule)| Endpoint {
            protocol: Some(protocol),
            rules: vec![AllowRule { allow: rule.clone() }],
            deny_rules: vec![rule],
            ..Endpoint::new("a.example.com".parse().unwrap(), 443)
        });
        layers.user.insert("bodies".into(), Entry { endpoints: endpoints.into(), ..Entry::default() });
        layers.providers.insert(text, Entry::default());
        assert_valid_cedar(&export(&layers, &Guardrails::default(), &Links::new()));
        prop_assert_eq!(document::read::<Layers>("again", document::write(&layers).as_bytes()).unwrap(), layers);
    }

    #[test]
    fn no_users_entry_lifts_a_providers_deny(
        provider in SMALL.entry(),
        user in SMALL.layers(),
        checks in prop::collection::vec(SMALL.check(), 60),
    ) {
        let alone = crate::rig::layers(Some(provider), []);
        let before = compile(&alone);
        let after = compile(&Layers { user: user.user.clone(), ..alone.clone() }).learning();
        let global = compile(&Layers { global: Some(user.user), ..alone });
        for check in checks.iter().filter(|check| outcome(&before, check) == "denied_by_rule") {
            prop_assert_eq!(outcome(&after, check), "denied_by_rule", "{}", check);
            prop_assert_eq!(outcome(&global, check), "denied_by_rule", "{}", check);
        }
    }

    #[test]
    fn every_remedy_allows_its_request(
        layers in HOSTILE.layers(),
        checks in prop::collection::vec(HOSTILE.check(), 6),
    ) {
        let engine = compile(&layers);
        for check in checks {
            let verdict = engine.check(&check);
            if let Some(remedy) = verdict.denial.and_then(|denial| denial.remedy("box")) {
                prop_assert!(compile(&remedied(&layers, &remedy)).check(&check).is_allowed(), "{}: {}", check, remedy);
            }
        }
    }

    #[test]
    fn allow_paths_match_as_globset_does(glob in SMALL.path_glob(), paths in prop::collection::vec(SMALL.path(), 40)) {
        let theirs = globset::GlobBuilder::new(glob.as_str()).literal_separator(true).build().unwrap().compile_matcher();
        let ours = Glob::new(&glob, Dialect::AllowPath);
        for path in paths {
            prop_assert_eq!(ours.matches(&path), theirs.is_match(&path), "{}", path);
        }
    }
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn the_prover_finds_whatever_brute_force_does(old in SMALL.layers(), other in SMALL.layers(), keep in 0..3_usize) {
        // The new policy keeps part of the old, so that most of the differences are fine ones.
        let mut new = old.clone();
        new.user.truncate(keep);
        new.user.extend(other.user.into_iter().take(1));
        let findings = against(&new, &old, &Links::new()).unwrap();
        prop_assert!(findings.iter().all(|finding| finding.risk == Risk::NewlyAllowed), "{:?}", findings);

        let is_new = |check: &Check| reference::allows(&new, check) && !reference::allows(&old, check);
        let witnesses = findings.iter().flat_map(|finding| &finding.witnesses);
        let witnesses: Vec<_> = witnesses.filter(|witness| witness.method.is_some()).collect();
        for witness in &witnesses {
            prop_assert!(is_new(witness), "{}", witness);
        }
        for check in SMALL.every_check() {
            let same_hosts = |witness: &Check| reference::hosts(&[&old, &new], witness) == reference::hosts(&[&old, &new], &check);
            let shown = witnesses.iter().any(|witness| witness.method == check.method && same_hosts(witness));
            prop_assert!(shown || !is_new(&check), "missed {}\nold {}\nnew {}", check, serde_json::json!(old), serde_json::json!(new));
        }
    }
}
