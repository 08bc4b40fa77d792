//! The access decision against a plain model, and what a lease may hold.

use std::collections::BTreeMap;

use jiff::Timestamp;
use keyfold_core::access::{ContextLimit, Effect, Purpose, RemoteReason, Rule};
use keyfold_core::model::metadata::{Caching, KeyState};
use keyfold_core::model::specs::{KeySpec, KeyUsage};
use keyfold_core::{Context, ErrorCode, KeyName, Operation, Terms};
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::{select, subsequence};
use proptest::test_runner::RngSeed;

use Operation::{Decrypt, DescribeKey, Encrypt, GenerateDataKey, ReEncryptFrom, ReEncryptTo};

const OPERATIONS: [Operation; 5] = [
    Encrypt,
    Decrypt,
    GenerateDataKey,
    ReEncryptFrom,
    ReEncryptTo,
];
const NOW: Timestamp = Timestamp::constant(1000, 0);

fn terms(partition_by: &[&str], rules: Vec<Rule>) -> Terms {
    Terms {
        key: KeyName::new("shop", "orders"),
        caller: "shop:api".parse().unwrap(),
        environment: "default".into(),
        caller_environment: "default".into(),
        arn: String::new(),
        key_spec: Default::default(),
        usage: Default::default(),
        has_unique_numbers: true,
        origin: Default::default(),
        aliases: vec![],
        state: KeyState::Enabled,
        key_store_refusal: None,
        transit: None,
        home: String::new(),
        policy_notes: Vec::new(),
        caching: Caching::Auto,
        partition_by: partition_by.iter().map(|name| name.to_string()).collect(),
        rules,
        versions: vec![],
        current: None,
    }
}

fn allow(operations: &[Operation], context: ContextLimit) -> Rule {
    Rule {
        source: "KeyGrant api".into(),
        effect: Effect::Allow,
        operations: operations.into(),
        context,
        ignores_case: false,
        is_literal: false,
        conditions: None,
        expires_at: None,
    }
}

fn pairs(pairs: &[(&str, &str)]) -> BTreeMap<String, String> {
    pairs
        .iter()
        .map(|(name, value)| (name.to_string(), value.to_string()))
        .collect()
}

/// Every context over three names and two values.
fn all_contexts() -> Vec<Context> {
    // Each base-3 digit of `n` leaves one name out, or gives it one of the values.
    let choices =
        |n: usize| [n % 3, n / 3 % 3, n / 9].map(|digit| [None, Some("a"), Some("b")][digit]);
    let named = |n| {
        ["tenant", "table", "other"]
            .into_iter()
            .zip(choices(n))
            .filter_map(|(name, value)| Some((name, value?)))
    };

    (0..27)
        .map(|n| Context::from_pairs(named(n)).unwrap())
        .collect()
}

/// Up to four rules, of which some expire just before, at or just after `NOW`.
fn rules() -> impl Strategy<Value = Vec<Rule>> {
    let limit = || btree_map("tenant|tenant|table|other", "[ab]", 0..3);
    let context = prop_oneof![
        2 => Just(ContextLimit::Any),
        4 => limit().prop_map(ContextLimit::Subset),
        1 => limit().prop_map(ContextLimit::Equals),
    ];
    let effect = prop_oneof![6 => Just(Effect::Allow), 1 => Just(Effect::Deny)];
    let expiry = select(vec![None, None, Some(999), Some(1000), Some(1001)]);
    let operations = subsequence(OPERATIONS.to_vec(), 1..=5);

    let parts = (effect, operations, context, expiry);
    let rule = parts.prop_map(|(effect, operations, context, expiry)| Rule {
        effect,
        expires_at: expiry.map(|second| Timestamp::from_second(second).unwrap()),
        ..allow(&operations, context)
    });
    vec(rule, 0..5)
}

/// The access decision, written as plainly as possible and sharing no code with the real one.
fn model_allows(rules: &[Rule], operation: Operation, context: &Context) -> bool {
    let mut allowed = false;
    for rule in rules {
        let in_context = match &rule.context {
            ContextLimit::Any => true,
            ContextLimit::Subset(limit) => limit
                .iter()
                .all(|pair| context.pairs().iter().any(|own| own == pair)),
            ContextLimit::Equals(limit) => limit.iter().eq(context.pairs()),
        };
        let expired = rule
            .expires_at
            .is_some_and(|expiry| expiry.as_second() <= NOW.as_second());

        if in_context && !expired && rule.operations.contains(&operation) {
            match rule.effect {
                Effect::Deny => return false,
                Effect::Allow => allowed = true,
            }
        }
    }

    allowed
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 600,
        rng_seed: RngSeed::Fixed(11),
        failure_persistence: None,
        ..Default::default()
    })]

    #[test]
    fn the_decision_matches_the_model(rules in rules()) {
        let terms = terms(&[], rules);

        for context in all_contexts() {
            for operation in OPERATIONS {
                prop_assert_eq!(
                    terms.authorize(operation, &context, NOW).is_ok(),
                    model_allows(&terms.rules, operation, &context)
                );
            }
        }
    }

    #[test]
    fn a_leased_partition_serves_only_what_is_allowed(rules in rules(), depth in 0..3usize) {
        let terms = terms(&["tenant", "table"][..depth], rules);

        for (partition, _) in terms.leasable_subkeys(NOW) {
            for context in all_contexts() {
                let is_in_partition = terms
                    .partition_of(&context)
                    .is_ok_and(|values| values[..partition.len()] == partition);
                if is_in_partition {
                    prop_assert!(model_allows(&terms.rules, Encrypt, &context));
                    prop_assert!(model_allows(&terms.rules, Decrypt, &context));
                }
            }
        }
    }
}

#[test]
fn the_usual_grants_run_where_the_manual_says() {
    let mode = |rule: Rule| terms(&["tenant", "table"], vec![rule.clone()]).leased_for(&rule, NOW);
    let both = [Encrypt, Decrypt];

    // Both directions are leased: for the whole key, or for one tenant's partition.
    let one_tenant = ContextLimit::Subset(pairs(&[("tenant", "a")]));
    assert_eq!(mode(allow(&both, ContextLimit::Any)), Ok(vec![]));
    assert_eq!(mode(allow(&both, one_tenant)), Ok(vec!["a".to_owned()]));

    assert_eq!(
        mode(allow(&[Encrypt, GenerateDataKey], ContextLimit::Any)),
        Err(RemoteReason::OneWay)
    );

    // No partition holds exactly the contexts that these limits admit.
    for limit in [
        ContextLimit::Equals(pairs(&[("tenant", "a")])),
        ContextLimit::Subset(pairs(&[("table", "a")])),
        ContextLimit::Subset(pairs(&[("tenant", "a"), ("other", "b")])),
    ] {
        assert_eq!(mode(allow(&both, limit)), Err(RemoteReason::ContextLimited));
    }
}

#[test]
fn the_owner_can_override_caching_either_way() {
    let leased = |caching, operations: &[Operation]| {
        let terms = Terms {
            caching,
            ..terms(&[], vec![allow(operations, ContextLimit::Any)])
        };
        terms.leasable_subkeys(NOW).len()
    };

    assert_eq!(leased(Caching::Always, &[Encrypt]), 1);
    assert_eq!(leased(Caching::Always, &[DescribeKey]), 0);
    assert_eq!(leased(Caching::Never, &[Encrypt, Decrypt]), 0);
}

#[test]
fn a_disabled_key_is_not_leased_and_shows_its_state_only_to_those_with_rights() {
    let terms = Terms {
        state: KeyState::Disabled,
        ..terms(&[], vec![allow(&[Encrypt, Decrypt], ContextLimit::Any)])
    };
    let code = |operation| {
        terms
            .authorize(operation, &Context::default(), NOW)
            .unwrap_err()
            .code
    };

    assert_eq!(
        [code(Encrypt), code(GenerateDataKey)],
        [ErrorCode::Disabled, ErrorCode::AccessDenied]
    );
    assert!(terms.leasable_subkeys(NOW).is_empty());
}

#[test]
fn nothing_is_allowed_or_leased_across_environments() {
    let granted = terms(&[], vec![allow(&OPERATIONS, ContextLimit::Any)]);
    let terms = Terms {
        environment: "prod".into(),
        caching: Caching::Always,
        ..granted
    };

    for operation in OPERATIONS.into_iter().chain([DescribeKey]) {
        let denial = terms
            .decide(operation, &Context::default(), NOW)
            .unwrap_err();
        assert!(denial.message.contains("environment prod"));
    }
    assert!(terms.leasable_subkeys(NOW).is_empty());
}

#[test]
fn each_subkey_is_leased_only_with_all_of_its_powers() {
    let leased = |key_spec: KeySpec, operations: &[Operation]| {
        let usage: KeyUsage = key_spec.usages().next().unwrap();
        let terms = Terms {
            key_spec,
            usage,
            ..terms(&[], vec![allow(operations, ContextLimit::Any)])
        };
        let subkeys = terms.leasable_subkeys(NOW);
        Vec::from_iter(subkeys.into_iter().map(|(_, purpose)| purpose))
    };

    assert_eq!(leased(KeySpec::Aes256, &OPERATIONS), [Purpose::Encryption]);
    assert_eq!(
        leased(KeySpec::Aes256, &[Operation::DeriveKey, Encrypt]),
        [Purpose::Derivation]
    );
    assert_eq!(leased(KeySpec::Hmac256, Operation::ALL), [Purpose::Mac]);
    assert_eq!(leased(KeySpec::Hmac256, &[Operation::VerifyMac]), []);
    assert_eq!(leased(KeySpec::Rsa2048, Operation::ALL), []);
}

#[test]
fn a_second_spelling_of_a_name_neither_widens_an_allow_nor_dodges_a_deny() {
    let limited = Rule {
        ignores_case: true,
        ..allow(
            &[Encrypt, Decrypt],
            ContextLimit::Subset(pairs(&[("tenant", "a")])),
        )
    };
    let allowed = terms(&["tenant"], vec![limited.clone()]);
    let denied = terms(
        &[],
        vec![
            Rule {
                effect: Effect::Deny,
                ..limited
            },
            allow(&[Decrypt], ContextLimit::Any),
        ],
    );

    let passes = |terms: &Terms, context: &[(&str, &str)]| {
        let context = Context::from_pairs(context.to_vec()).unwrap();
        terms.decide(Decrypt, &context, NOW).is_ok()
    };

    // The name in another case, the value in another case, and two spellings that disagree.
    let contexts: [&[_]; 3] = [
        &[("TENANT", "a")],
        &[("tenant", "A")],
        &[("Tenant", "a"), ("tenant", "b")],
    ];

    assert_eq!(
        contexts.map(|context| passes(&allowed, context)),
        [true, false, false]
    );
    assert_eq!(
        contexts.map(|context| passes(&denied, context)),
        [false, true, false]
    );
    assert!(allowed.leasable_subkeys(NOW).is_empty());
}
