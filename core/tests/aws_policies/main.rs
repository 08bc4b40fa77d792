//! AWS policies against a naive evaluator, which follows AWS's documentation and shares no code
//! with the real one.

mod naive;

use std::collections::BTreeMap;

use jiff::Timestamp;
use keyfold_core::access::aws::{Identity, Mapping, Policy, Setting};
use keyfold_core::access::{Call, Parameters, Purpose};
use keyfold_core::leasing::lease::{Lease, Subkey};
use keyfold_core::leasing::subkey::PurposeKey;
use keyfold_core::model::metadata::{Caching, KeyState};
use keyfold_core::model::version::VersionRef;
use keyfold_core::{Context, KeyId, KeyName, Operation, Request, Task, Terms, VersionId};
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};

const ACCOUNT: &str = "111122223333";
const KEY: &str = "arn:aws:kms:eu-west-1:111122223333:key/k";
const OWN_ROLE: &str = "arn:aws:iam::111122223333:role/shop/api";
const MAPPED_ROLE: &str = "arn:aws:iam::111122223333:role/app";
const NOW: Timestamp = Timestamp::constant(1_800_000_000, 0);

fn mapping(arn: &str) -> Mapping {
    Mapping {
        arn: arn.into(),
        namespace: "shop".into(),
        service_account: "api".into(),
    }
}

fn document(statements: &[Value]) -> Value {
    json!({"Version": "2012-10-17", "Statement": statements})
}

fn terms(document: &Value, mappings: &[Mapping]) -> Terms {
    let caller = "shop:api".parse().unwrap();
    let setting = Setting {
        identity: Identity::new(&caller, ACCOUNT, mappings),
        key_arn: KEY.into(),
        key_spec: Default::default(),
        usage: Default::default(),
        origin: Default::default(),
        tags: [("Team".into(), "a".into())].into(),
    };

    Terms {
        key: KeyName::new("shop", "orders"),
        caller,
        environment: "default".into(),
        caller_environment: "default".into(),
        arn: KEY.into(),
        home: String::new(),
        key_spec: Default::default(),
        usage: Default::default(),
        has_unique_numbers: true,
        origin: Default::default(),
        aliases: vec![],
        state: KeyState::Enabled,
        key_store_refusal: None,
        transit: None,
        caching: Caching::Auto,
        partition_by: vec![],
        rules: Policy::parse(&document.to_string())
            .unwrap()
            .rules(&setting),
        policy_notes: vec![],
        versions: vec![],
        current: None,
    }
}

fn texts(choices: &'static [&'static str]) -> impl Strategy<Value = Value> {
    prop_oneof![
        select(choices).prop_map(|one| json!(one)),
        vec(select(choices), 1..3).prop_map(|many| json!(many))
    ]
}

/// An operator, a key and values that go together.
fn test() -> impl Strategy<Value = (String, &'static str, Value)> {
    let family = |operators: &'static [&'static str], keys: &'static [&'static str], values| {
        (select(operators), select(keys), texts(values))
    };
    let strings = family(
        &[
            "StringEquals",
            "StringNotEquals",
            "StringEqualsIgnoreCase",
            "StringNotEqualsIgnoreCase",
            "StringLike",
            "StringNotLike",
        ],
        &[
            "kms:EncryptionContext:tenant",
            "KMS:encryptioncontext:TENANT",
            "kms:EncryptionContext:row",
            "kms:EncryptionContextKeys",
            "kms:ViaService",
            "aws:ResourceTag/team",
            "kms:RequestAlias",
            "kms:CallerAccount",
            "kms:EncryptionAlgorithm",
            "aws:PrincipalOrgID",
        ],
        &[
            "a",
            "A",
            "ab",
            "a*",
            "?b",
            "*",
            "tenant",
            "row",
            "alias/*",
            ACCOUNT,
            "SYMMETRIC_DEFAULT",
            "${*}",
            "${aws:ResourceTag/team}*",
            "${kms:EncryptionContext:row}",
            "${kms:ViaService}",
            "${kms:ViaService, 'a'}",
        ],
    );
    let arns = family(
        &[
            "ArnEquals",
            "ArnLike",
            "ArnNotEquals",
            "ArnNotLike",
            "StringLike",
        ],
        &["aws:PrincipalArn", "aws:SourceArn"],
        &[
            OWN_ROLE,
            MAPPED_ROLE,
            "arn:aws:iam::*:role/a*",
            "arn:aws:iam::*:role/shop/*",
            "arn:aws:*:role/app",
            "arn:aws:iam::*:user/*",
        ],
    );
    let numbers = family(
        &[
            "NumericEquals",
            "NumericNotEquals",
            "NumericLessThan",
            "NumericLessThanEquals",
            "NumericGreaterThan",
            "NumericGreaterThanEquals",
        ],
        &["kms:EncryptionContext:level", "aws:EpochTime"],
        &["2", "2.0", "10", "1800000000"],
    );
    let dates = family(
        &[
            "DateEquals",
            "DateNotEquals",
            "DateLessThan",
            "DateLessThanEquals",
            "DateGreaterThan",
            "DateGreaterThanEquals",
        ],
        &["aws:CurrentTime", "aws:EpochTime", "kms:ValidTo"],
        &[
            "2027-01-15T08:00:00Z",
            "2027-01-15T09:00:01+01:00",
            "1799999999",
        ],
    );
    let truths = family(
        &["Bool", "Null"],
        &[
            "kms:MultiRegion",
            "aws:SecureTransport",
            "kms:GrantIsForAWSResource",
            "aws:MultiFactorAuthPresent",
        ],
        &["true", "false"],
    );
    let nulls = family(
        &["Null"],
        &[
            "kms:EncryptionContextKeys",
            "kms:EncryptionContext:tenant",
            "kms:RequestAlias",
        ],
        &["true", "false"],
    );
    let networks = family(
        &["IpAddress", "NotIpAddress"],
        &["aws:SourceIp", "kms:EncryptionContext:host"],
        &["10.0.0.0/8", "10.1.2.3"],
    );
    let binaries = family(
        &["BinaryEquals"],
        &["kms:EncryptionContext:tenant"],
        &["YQ==", "YWI="],
    );

    let bare = prop_oneof![8 => strings, 2 => arns, 2 => numbers, 2 => dates, 1 => truths, 1 => nulls, 1 => networks, 1 => binaries];
    (
        bare,
        select(&["", "", "ForAllValues:", "ForAnyValue:"]),
        select(&["", "", "IfExists"]),
    )
        .prop_map(|((operator, key, values), prefix, suffix)| {
            let is_set = key == "kms:EncryptionContextKeys" || key == "kms:ViaService";
            match operator {
                "Null" => (operator.to_owned(), key, values),
                _ if is_set => (format!("{prefix}{operator}{suffix}"), key, values),
                _ => (format!("{operator}{suffix}"), key, values),
            }
        })
}

fn statement() -> impl Strategy<Value = Value> {
    let principals = texts(&[
        "*",
        "*",
        OWN_ROLE,
        OWN_ROLE,
        MAPPED_ROLE,
        ACCOUNT,
        "arn:aws:iam::111122223333:root",
        "arn:aws:iam::999988887777:root",
        "arn:aws:iam::111122223333:user/maria",
        "arn:aws:iam::999988887777:role/shop/api",
    ]);
    let actions = texts(&[
        "kms:*",
        "*",
        "kms:Encrypt",
        "KMS:decrypt",
        "kms:*crypt",
        "kms:GenerateDataKey",
        "kms:GenerateDataKey*",
        "kms:Re*",
        "kms:ListAliases",
        "kms:Put*",
    ]);
    let resources = select(&[
        "*",
        "*",
        "*",
        KEY,
        "arn:aws:kms:*:111122223333:key/*",
        "arn:aws:kms:eu-west-1:111122223333:key/other",
    ]);
    let negated = || select(&["", "", "", "", "", "Not"]);

    let elements = (
        (negated(), principals),
        (negated(), actions),
        (negated(), resources),
    );
    (
        select(&["Allow", "Allow", "Deny"]),
        elements,
        vec(test(), 0..3),
    )
        .prop_map(|(effect, (who, what, which), tests)| {
            let mut statement = json!({"Effect": effect});
            statement[format!("{}Principal", who.0)] = json!({"AWS": who.1});
            statement[format!("{}Action", what.0)] = what.1;
            statement[format!("{}Resource", which.0)] = which.1.into();
            for (operator, key, values) in tests {
                statement["Condition"][operator][key] = values;
            }
            statement
        })
}

fn context() -> impl Strategy<Value = BTreeMap<String, String>> {
    let pairs = select(&[
        ("tenant", "a"),
        ("Tenant", "ab"),
        ("tenant", "A"),
        ("tenant", "*"),
        ("row", "a"),
        ("row", "*"),
        ("level", "2"),
        ("level", "11"),
        ("host", "10.1.2.3"),
        ("host", "192.0.2.1"),
    ]);

    // AWS does not say what two spellings of one name do, so that has a test of its own.
    btree_map(0..4, pairs, 0..4).prop_map(|picked| {
        let by_name = BTreeMap::from_iter(
            picked
                .into_values()
                .map(|(name, value)| (name.to_lowercase(), (name, value))),
        );
        by_name
            .into_values()
            .map(|(name, value)| (name.to_owned(), value.to_owned()))
            .collect()
    })
}

const OPERATIONS: [Operation; 6] = [
    Operation::Encrypt,
    Operation::Decrypt,
    Operation::GenerateDataKey,
    Operation::GenerateDataKeyWithoutPlaintext,
    Operation::ReEncryptFrom,
    Operation::PutKeyPolicy,
];

fn naive_request(
    operation: Operation,
    context: &BTreeMap<String, String>,
    alias: Option<&str>,
    is_mapped: bool,
) -> naive::Request {
    let mut roles = vec![OWN_ROLE.to_owned()];
    roles.extend(is_mapped.then(|| MAPPED_ROLE.to_owned()));

    let mut keys: BTreeMap<String, Vec<String>> =
        BTreeMap::from([("aws:principalarn".to_owned(), roles.clone())]);
    let mut set = |key: &str, value: &str| {
        keys.entry(key.to_lowercase())
            .or_default()
            .push(value.to_owned())
    };
    set("kms:CallerAccount", ACCOUNT);
    set("kms:MultiRegion", "false");
    set("aws:SecureTransport", "true");
    set("aws:ResourceTag/Team", "a");
    set("aws:CurrentTime", "2027-01-15T08:00:00Z");
    set("aws:EpochTime", "1800000000");

    if operation.uses_material() {
        set("kms:EncryptionAlgorithm", "SYMMETRIC_DEFAULT");
        alias.inspect(|alias| set("kms:RequestAlias", &format!("alias/{alias}")));
        for (name, value) in context {
            set("kms:EncryptionContextKeys", name);
            set(&format!("kms:EncryptionContext:{name}"), value);
        }
    }

    naive::Request {
        action: format!("kms:{operation}"),
        resource: KEY.to_owned(),
        account: ACCOUNT.to_owned(),
        roles,
        keys,
    }
}

/// A lease with every subkey that the terms give.
fn lease(mut terms: Terms) -> Lease {
    let version = VersionRef {
        key_id: KeyId::random(),
        id: VersionId::random(),
        number: 1,
    };
    terms.versions = vec![version];
    terms.current = Some(version.id);

    let subkey = |(partition, purpose): (Vec<String>, Purpose)| Subkey {
        version: version.id,
        partition,
        key: PurposeKey::from_bytes(purpose, &[7; 32]).unwrap(),
    };
    Lease {
        subkeys: terms
            .leasable_subkeys(NOW)
            .into_iter()
            .map(subkey)
            .collect(),
        terms,
        lifetime: Default::default(),
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 3000, rng_seed: RngSeed::Fixed(20), failure_persistence: None, ..Default::default() })]

    #[test]
    fn the_decision_is_that_of_the_naive_evaluator(
        statements in vec(statement(), 1..4),
        contexts in vec(context(), 3),
        alias in select(&[None, Some("orders")]),
        is_mapped in any::<bool>(),
    ) {
        let document = document(&statements);
        let terms = terms(&document, &Vec::from_iter(is_mapped.then(|| mapping(MAPPED_ROLE))));
        let parameters = Parameters { alias: alias.map(str::to_owned), ..Default::default() };

        for (pairs, operation) in contexts.iter().flat_map(|pairs| OPERATIONS.map(|operation| (pairs, operation))) {
            let context = Context::from_pairs(pairs.clone()).unwrap();
            let call = Call::new(operation, &context, NOW).with(&parameters);
            let expected = naive::evaluate(&document, &naive_request(operation, pairs, alias, is_mapped));

            prop_assert_eq!(terms.forbid_call(&call).is_err(), expected.is_denied, "{} {:?}", operation, pairs);
            let is_allowed = expected.is_allowed && !expected.is_denied && operation.is_grantable();
            prop_assert_eq!(terms.decide_call(&call).is_ok(), is_allowed, "{} {:?}", operation, pairs);
        }
    }

    #[test]
    fn no_lease_permits_a_call_that_the_policy_refuses(
        statements in vec(statement(), 1..4),
        contexts in vec(context(), 4),
        alias in select(&[None, Some("orders")]),
        caching in select(&[Caching::Auto, Caching::Always]),
    ) {
        let document = document(&statements);
        let lease = lease(Terms { caching, ..terms(&document, &[mapping(MAPPED_ROLE)]) });
        let holds_subkey = lease.subkeys.iter().any(|subkey| subkey.key.purpose() == Purpose::Encryption);

        for pairs in &contexts {
            let is_allowed = |operation| {
                let verdict = naive::evaluate(&document, &naive_request(operation, pairs, alias, true));
                verdict.is_allowed && !verdict.is_denied
            };

            // A thief can do all that the subkey can. With `caching: Always` the owner accepts that.
            if holds_subkey && caching == Caching::Auto {
                prop_assert!(is_allowed(Operation::Encrypt) && is_allowed(Operation::Decrypt));
            }

            let tasks = [true, false].map(|with_plaintext| Task::GenerateDataKey { bytes: 32, with_plaintext });
            for task in tasks.into_iter().chain([Task::Encrypt { plaintext: vec![1].into() }]) {
                let key = alias.map_or("orders".to_owned(), |alias| format!("alias/{alias}"));
                let request = Request::new(key.parse().ok(), Context::from_pairs(pairs.clone()).unwrap(), task).unwrap();
                let key_use = request.main_use().unwrap();

                // With no keys, the call goes to the operator.
                match lease.unlock(&key_use, NOW) {
                    Ok(keys) => prop_assert!(keys.is_empty() || is_allowed(key_use.operation)),
                    Err(_) => prop_assert!(!is_allowed(key_use.operation)),
                }
            }
        }
    }
}

fn allow(principal: &str, condition: Value) -> Value {
    json!({"Effect": "Allow", "Principal": {"AWS": principal}, "Action": "kms:*", "Resource": "*", "Condition": condition})
}

fn deny(principal: &str, condition: Value) -> Value {
    let mut statement = allow(principal, condition);
    statement["Effect"] = "Deny".into();
    statement
}

fn encrypts(statements: &[Value], mappings: &[Mapping], pairs: &[(&str, &str)]) -> bool {
    let context = Context::from_pairs(
        pairs
            .iter()
            .map(|(name, value)| (name.to_string(), value.to_string())),
    )
    .unwrap();
    terms(&document(statements), mappings)
        .decide(Operation::Encrypt, &context, NOW)
        .is_ok()
}

#[test]
fn a_second_spelling_or_a_wrong_type_neither_widens_an_allow_nor_dodges_a_deny() {
    let anyone = allow("*", json!({}));
    let cases = [
        (
            json!({"StringEquals": {"kms:EncryptionContext:t": "a"}}),
            &[("t", "a"), ("T", "b")][..],
        ),
        (
            json!({"StringNotEquals": {"kms:EncryptionContext:t": "a"}}),
            &[("t", "a"), ("T", "b")],
        ),
        (
            json!({"NumericGreaterThan": {"kms:EncryptionContext:t": 5}}),
            &[("t", "many")],
        ),
        (
            json!({"StringLike": {"kms:EncryptionContext:t": "${kms:EncryptionContext:u}"}}),
            &[("t", "a"), ("u", "\u{FDD0}")],
        ),
    ];

    for (condition, context) in cases {
        assert!(
            !encrypts(&[allow("*", condition.clone())], &[], context),
            "{condition}"
        );
        assert!(
            !encrypts(
                &[anyone.clone(), deny("*", condition.clone())],
                &[],
                context
            ),
            "{condition}"
        );
    }
}

#[test]
fn a_wildcard_in_a_mapping_covers_roles_and_captures_no_other_service_account() {
    let role = |name: &str| format!("arn:aws:iam::{ACCOUNT}:role/{name}");
    let is_named = |pattern: &str, name: &str| {
        let mappings = [mapping(&role(pattern))];
        let by_condition = allow("*", json!({"ArnEquals": {"aws:PrincipalArn": role(name)}}));

        let is_named = encrypts(&[allow(&role(name), json!({}))], &mappings, &[]);
        assert_eq!(encrypts(&[by_condition], &mappings, &[]), is_named);
        is_named
    };

    assert!(is_named("tenant-*-app", "tenant-a-app"));
    assert!(!is_named("tenant-*-app", "tenant-a-admin"));
    assert!(!is_named("*", "billing/job"));
    assert!(is_named("service-role/*", "service-role/job"));

    // Patterns that merely overlap allow nothing and deny, and those that are apart do neither.
    let mappings = [mapping(&role("tenant-*"))];
    let like = |name: &str| json!({"ArnLike": {"aws:PrincipalArn": role(name)}});
    for (name, is_allowed, is_denied) in [
        ("t*", true, true),
        ("tenant-a*", true, true),
        ("*-admin", false, true),
        ("guest-*", false, false),
    ] {
        assert_eq!(
            encrypts(&[allow("*", like(name))], &mappings, &[]),
            is_allowed,
            "{name}"
        );
        assert_eq!(
            encrypts(
                &[allow("*", json!({})), deny("*", like(name))],
                &mappings,
                &[]
            ),
            !is_denied,
            "{name}"
        );
    }
}

#[test]
fn a_service_account_does_not_pass_for_a_role_by_its_own_name() {
    let fits = |pattern: &str, mappings: &[Mapping]| {
        let condition = |operator: &str| json!({operator: {"aws:PrincipalArn": format!("arn:aws:iam::{ACCOUNT}:{pattern}")}});
        let is_allowed = encrypts(&[allow("*", condition("ArnLike"))], mappings, &[]);
        let is_exempt = encrypts(
            &[allow("*", json!({})), deny("*", condition("ArnNotLike"))],
            mappings,
            &[],
        );

        assert_eq!(is_allowed, is_exempt, "{pattern}");
        is_allowed
    };

    for pattern in ["role/*api", "role/sh*", "role/*p*"] {
        assert!(!fits(pattern, &[]), "{pattern}");
    }
    for pattern in ["*", "role/*", "role/shop/*", "role/shop/a*", "role/*/api"] {
        assert!(fits(pattern, &[]), "{pattern}");
    }
    assert!(fits("role/*p*", &[mapping(MAPPED_ROLE)]));
}

#[test]
fn a_caller_that_is_mapped_to_another_account_is_not_in_the_keys() {
    let foreign = "arn:aws:iam::444455556666:role/ext";
    let only_ours = [
        allow(foreign, json!({})),
        deny(
            "*",
            json!({"StringNotEquals": {"aws:PrincipalAccount": ACCOUNT}}),
        ),
    ];
    let only_theirs = [allow(
        "*",
        json!({"StringEquals": {"kms:CallerAccount": "444455556666"}}),
    )];

    assert!(!encrypts(&only_ours, &[mapping(foreign)], &[]));
    assert!(encrypts(&only_theirs, &[mapping(foreign)], &[]));

    let both = [mapping(foreign), mapping(MAPPED_ROLE)];
    assert!(!encrypts(&only_ours, &both, &[]));
    assert!(!encrypts(&only_theirs, &both, &[]));
}

#[test]
fn a_deny_with_a_short_pattern_denies() {
    let mut by_resource = deny("*", json!({}));
    by_resource["Resource"] = "arn:aws:kms:*".into();
    let by_caller = deny(
        "*",
        json!({"ArnLike": {"aws:PrincipalArn": "arn:aws:iam::*"}}),
    );

    for denial in [by_resource, by_caller] {
        assert!(!encrypts(&[allow("*", json!({})), denial], &[], &[]));
    }
}

#[test]
fn a_session_allows_nothing_and_denies_its_whole_role() {
    let session = |role: &str| format!("arn:aws:sts::{ACCOUNT}:assumed-role/{role}/nightly");
    let (mappings, anyone) = ([mapping(MAPPED_ROLE)], allow("*", json!({})));

    assert!(!encrypts(
        &[allow(&session("app"), json!({}))],
        &mappings,
        &[]
    ));
    assert!(!encrypts(
        &[anyone.clone(), deny(&session("app"), json!({}))],
        &mappings,
        &[]
    ));
    assert!(encrypts(
        &[anyone, deny(&session("other"), json!({}))],
        &mappings,
        &[]
    ));
}

#[test]
fn matching_that_would_take_too_long_counts_against_the_caller() {
    let long = "a".repeat(4000);
    let condition = json!({"StringNotLike": {"kms:EncryptionContext:t": format!("*{long}b")}});

    assert!(encrypts(
        &[allow("*", condition.clone())],
        &[],
        &[("t", "short")]
    ));
    assert!(!encrypts(&[allow("*", condition)], &[], &[("t", &long)]));
}

#[test]
fn a_mistake_is_refused_with_its_statement_and_cause() {
    let mistakes = [
        (
            json!({"Condition": {"StringEqual": {"kms:KeySpec": "a"}}}),
            "is no condition operator",
        ),
        (
            json!({"Condition": {"NullIfExists": {"kms:KeySpec": true}}}),
            "is no condition operator",
        ),
        (
            json!({"Condition": {"StringEquals": {"tenant": "a"}}}),
            "is no condition key",
        ),
        (
            json!({"Condition": {"StringEquals": {"kms:KeySpec": []}}}),
            "needs a value",
        ),
        (
            json!({"Condition": {"StringEquals": {"kms:KeySpec": "${open"}}}),
            "not closed",
        ),
        (
            json!({"Condition": {"DateLessThan": {"aws:CurrentTime": "soon"}}}),
            "ISO 8601",
        ),
        (
            json!({"Condition": {"ForAllValues:StringEquals": {"kms:EncryptionContext:a": "b"}}}),
            "OverlyPermissiveCondition",
        ),
        (
            json!({"Principal": {"AWS": "arn:aws:iam::111122223333:role/app-*"}}),
            "one role",
        ),
        (json!({"Principal": {"Aws": "*"}}), "no kind of principal"),
        (json!({"Principal": null}), "no Principal"),
        (
            json!({"NotAction": "kms:Sign"}),
            "both Action and NotAction",
        ),
        (json!({"Action": "Encrypt"}), "is no action"),
        (json!({"Conditions": {}}), "Conditions"),
    ];

    for (change, cause) in mistakes {
        let mut statement = allow("*", json!({}));
        statement["Sid"] = "Odd".into();
        statement
            .as_object_mut()
            .unwrap()
            .extend(change.as_object().unwrap().clone());

        let problem = Policy::parse(&document(&[statement]).to_string()).unwrap_err();
        assert!(
            problem.starts_with("statement \"Odd\"") && problem.contains(cause),
            "{problem}"
        );
    }
}

#[test]
fn an_operator_that_is_repeated_loses_none_of_its_tests() {
    let text = r#"{"Statement": {"Effect": "Deny", "Principal": "*", "Action": "*", "Resource": "*", "Condition": {
        "Null": {"aws:SourceIp": true}, "Null": {"kms:ViaService": true}}}}"#;
    let notes = Policy::parse(text).unwrap().notes(KEY, &[]);
    assert!(notes[0].contains("aws:sourceip"), "{notes:?}");
}
