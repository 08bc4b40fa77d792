//! A fuzz target for each of Keyfold's parsers. Start with [`TARGETS`].
//!
//! No parser may panic, and what parses must write back as it was. Where a target throws a result
//! away, it checks only that the call does not panic.

mod seeds;

use keyfold_core::access::Call;
use keyfold_core::access::aws::{Conditions, Identity, Policy, Setting};
use keyfold_core::crypto::import::CheckedMaterial;
use keyfold_core::crypto::pairs::{Message, PublicKey, from_pem_or_der};
use keyfold_core::formats::audit::Verifier;
use keyfold_core::formats::ciphertext::Ciphertext;
use keyfold_core::formats::envelope::{ChunkCipher, Opener, Preamble};
use keyfold_core::formats::record::Header;
use keyfold_core::formats::vault::{self, TransitMaterial};
use keyfold_core::formats::vault_backup::VaultBackup;
use keyfold_core::model::specs::KeySpec;
use keyfold_core::roots::RootName;
use keyfold_core::{Context, KeyRef, Principal, Request, SecretKey};
use keyfold_operator::config::Config;
use keyfold_operator::mirror::Location;
use keyfold_operator::recovery::{Share, combine};
use keyfold_operator::resources::{KeyGrantSpec, KmsKeySpec, Resource, RotationPolicySpec};
use keyfold_operator::yaml;
use keyfold_proto::export::{ExportLine, VaultLine};
use keyfold_proto::{BatchRequest, BoundedStreamRequest, Operation};
use prost::Message as _;

/// A function to fuzz, and the valid inputs that the fuzzer starts from.
pub struct Target {
    pub name: &'static str,
    /// Tries one input. Returns `Some` if the input was accepted.
    pub run: fn(&[u8]) -> Option<()>,
    pub seeds: fn() -> Vec<Vec<u8>>,
}

macro_rules! targets {
    ($($name:ident),*) => {
        /// Every target. Each has a function of its name in this file, and another in `seeds.rs`.
        pub static TARGETS: &[Target] = &[$(
            Target { name: stringify!($name), run: $name, seeds: seeds::$name }
        ),*];
    };
}

// `scripts/fuzz` reads the names from this list, so it must hold nothing else.
targets!(
    sealed_data,
    records,
    names,
    keys,
    fast_path,
    http_requests,
    grpc_requests,
    aws_requests,
    vault_requests,
    vault_data,
    policies,
    manifests,
    exports,
    shares,
    mirror_urls
);

const ACCOUNT: &str = "000000000000";
const PAIR_SPECS: [KeySpec; 6] = [
    KeySpec::P256,
    KeySpec::P521,
    KeySpec::Ed25519,
    KeySpec::MlDsa44,
    KeySpec::MlKem512,
    KeySpec::Rsa2048,
];

fn fixed_key() -> SecretKey {
    SecretKey::from_slice(&[7; 32]).expect("32 bytes")
}

/// Ciphertexts and envelopes.
fn sealed_data(input: &[u8]) -> Option<()> {
    if let Ok(ciphertext) = Ciphertext::parse(input) {
        return ciphertext
            .decrypt(&fixed_key(), &Context::default())
            .ok()
            .map(drop);
    }

    let (preamble, length) = Preamble::parse(input).ok()??;
    assert_eq!(preamble.to_bytes(), input[..length]);

    let mut opener = Opener::new(fixed_key(), &preamble).ok()?;
    let mut body = &input[length..];
    while opener.feed(&mut body).ok()?.is_some() {}
    opener.finish().ok().map(drop)
}

/// Record headers and audit logs.
fn records(input: &[u8]) -> Option<()> {
    if let Ok(header) = Header::parse(input) {
        assert_eq!(Header::parse(&header.to_bytes()), Ok(header));
        return Some(());
    }

    let mut verifier = Verifier::default();
    for line in String::from_utf8_lossy(input).lines() {
        verifier.read_line(line, String::new);
    }
    (!verifier.finish().chains.is_empty()).then_some(())
}

/// The names of roots, principals and keys. Only a key's name counts as accepted.
fn names(input: &[u8]) -> Option<()> {
    let text = str::from_utf8(input).ok()?;
    let root = RootName::parse(text);
    let principal = text.parse::<Principal>().ok();
    let key = text.parse::<KeyRef>().ok();

    if let Some(root) = &root {
        assert_eq!(RootName::parse(&root.to_string()).as_ref(), Some(root));
    }
    if let Some(principal) = &principal {
        assert_eq!(principal.to_string(), text);
    }

    let key = key?;
    assert_eq!(key.to_string().parse(), Ok(key));
    Some(())
}

/// Public and private keys, in PEM or DER. The input's first byte picks the key spec.
fn keys(input: &[u8]) -> Option<()> {
    let (&choice, bytes) = input.split_first()?;
    let spec = PAIR_SPECS[usize::from(choice) % PAIR_SPECS.len()];
    let der = from_pem_or_der(bytes);

    let _ = PublicKey::of_peer(spec, bytes);
    if let Some(key) = PublicKey::from_der(spec, der.expose()) {
        let algorithm = spec.algorithms(spec.usages().last()?)[0];
        let _ = key.to_jwk();
        let _ = key.to_pem();
        let _ = key.verifies(algorithm, &Message::raw(b""), bytes);
        return Some(());
    }

    let material = CheckedMaterial::new(spec, der).ok()?;
    let checked_again = CheckedMaterial::new(spec, material.bytes).ok();
    assert_eq!(
        checked_again.map(|again| again.public_key),
        Some(material.public_key)
    );
    Some(())
}

/// Splits the input into its first line and the rest.
fn first_line(input: &[u8]) -> Option<(&str, &[u8])> {
    let end = input.iter().position(|&byte| byte == b'\n')?;
    Some((str::from_utf8(&input[..end]).ok()?, &input[end + 1..]))
}

/// The agent's fast path. A request must parse without what follows it, and not when cut short.
fn fast_path(input: &[u8]) -> Option<()> {
    let length = keyfold_agent::parse_fast_path_request(input)?;

    assert_eq!(
        keyfold_agent::parse_fast_path_request(&input[..length]),
        Some(length)
    );
    assert_eq!(
        keyfold_agent::parse_fast_path_request(&input[..length - 1]),
        None
    );
    Some(())
}

/// The HTTP API. The input is a line with a method and a URI, and then the body.
fn http_requests(input: &[u8]) -> Option<()> {
    let (line, body) = first_line(input)?;
    let (method, uri) = line.split_once(' ')?;
    let method = method.parse::<http::Method>().ok()?;

    keyfold_agent::parse_http_request(&method, &uri.parse().ok()?, body).ok()
}

/// The gRPC messages of streams and batches.
fn grpc_requests(input: &[u8]) -> Option<()> {
    let _ = BoundedStreamRequest::decode(input);

    let operations = BatchRequest::decode(input).ok()?.operations().ok()?;
    for request in operations.flatten().flat_map(Request::try_from) {
        // The operator must understand whatever the agent has accepted.
        let passed_on = Operation::from(&request);
        assert!(
            Request::try_from(passed_on.clone())
                .is_ok_and(|again| Operation::from(&again) == passed_on)
        );

        let _ = request.main_use();
        let _ = request.source_use();
    }

    Some(())
}

/// The AWS KMS API. The input is a line with the operation's name, and then the body.
fn aws_requests(input: &[u8]) -> Option<()> {
    let (operation, body) = first_line(input)?;
    keyfold_agent::parse_aws_request(&format!("TrentService.{operation}"), body).ok()
}

/// The transit endpoint, for each kind of key. The input is as for [`http_requests`].
fn vault_requests(input: &[u8]) -> Option<()> {
    let (line, body) = first_line(input)?;
    let (method, uri) = line.split_once(' ')?;
    let (method, uri) = (method.parse().ok()?, uri.parse().ok()?);

    let specs = [
        KeySpec::Aes256,
        KeySpec::P521,
        KeySpec::Rsa2048,
        KeySpec::Ed25519,
    ];
    let results = specs.map(|spec| keyfold_agent::parse_vault_request(&method, &uri, body, spec));
    results.into_iter().find_map(Result::ok)
}

/// Vault's backups, its ciphertexts in a line of an export, and a transit version's material.
fn vault_data(input: &[u8]) -> Option<()> {
    if let Some(material) = TransitMaterial::unpack(&input.to_vec().into()) {
        assert_eq!(material.pack().expose(), input);
    }
    if let Some(line) = VaultLine::parse(input, "ciphertext") {
        let line = line.ok()?;
        assert_eq!(
            serde_json::from_slice::<String>(&input[line.ciphertext_at])
                .ok()
                .as_ref(),
            Some(&line.ciphertext)
        );
        return vault::decode(line.ciphertext.as_bytes()).ok().map(drop);
    }

    let backup = VaultBackup::parse(str::from_utf8(input).ok()?).ok()?;
    let numbers = backup
        .transit
        .imported_versions
        .expect("a backup has versions");
    assert!(
        backup
            .versions
            .iter()
            .map(|version| version.number)
            .eq(numbers.first..=numbers.last)
    );
    Some(())
}

/// AWS key policy documents.
fn policies(input: &[u8]) -> Option<()> {
    let policy = Policy::parse(str::from_utf8(input).ok()?).ok()?;
    let setting = Setting {
        identity: Identity::new(&"shop:api".parse().ok()?, ACCOUNT, &[]),
        key_arn: format!("arn:aws:kms:xx-local-1:{ACCOUNT}:key/id"),
        key_spec: Default::default(),
        usage: Default::default(),
        origin: Default::default(),
        tags: [("team".to_owned(), "shop".to_owned())].into(),
    };
    policy.notes(&setting.key_arn, &[]);

    let context =
        keyfold_core::Context::from_pairs([("tenant".to_owned(), "a*".to_owned())]).ok()?;
    let call = Call::new(
        keyfold_core::Operation::Decrypt,
        &context,
        Default::default(),
    );
    for rule in policy.rules(&setting) {
        rule.denies(&call);

        // A sidecar must read the very conditions that the operator has.
        if let Some(conditions) = rule.conditions {
            assert_eq!(Conditions::from_json(&conditions.to_json()), *conditions);
        }
    }
    Some(())
}

/// Manifests and the operator's config, with the periods in both.
fn manifests(input: &[u8]) -> Option<()> {
    let _ = Config::parse(input);

    let documents = yaml::documents(input).ok()?;
    for object in documents.into_iter().flat_map(serde_json::from_value) {
        let _ = Resource::<KmsKeySpec>::decode(&object);
        let _ = Resource::<KeyGrantSpec>::decode(&object);
        let _ = Resource::<RotationPolicySpec>::decode(&object);
    }

    Some(())
}

/// A line of a database export. The place that the parser reports must hold the ciphertext.
fn exports(input: &[u8]) -> Option<()> {
    let line = ExportLine::parse(input, "ciphertext").ok()??;

    let text: String =
        serde_json::from_slice(&input[line.ciphertext_at]).expect("the place is that of a string");
    assert_eq!(
        keyfold_proto::json::from_base64(&text).as_deref(),
        Ok(line.ciphertext.as_bytes())
    );
    Some(())
}

/// Shares of a recovery key, with a zero byte between them.
fn shares(input: &[u8]) -> Option<()> {
    let pages = str::from_utf8(input).ok()?.split('\0');
    let shares = pages.map(|page| Some((String::new(), Share::parse(page).ok()?)));

    combine(&shares.collect::<Option<Vec<_>>>()?).ok().map(drop)
}

fn mirror_urls(input: &[u8]) -> Option<()> {
    let location: Location = str::from_utf8(input).ok()?.parse().ok()?;
    assert!(Location::is_url(&location.to_string()));
    Some(())
}

#[cfg(test)]
mod tests {
    #[test]
    fn each_seed_is_accepted_and_no_cut_of_it_panics() {
        for target in super::TARGETS {
            for seed in (target.seeds)() {
                assert!(
                    (target.run)(&seed).is_some(),
                    "{}: {}",
                    target.name,
                    String::from_utf8_lossy(&seed)
                );

                // At most 50 cuts of each seed, spread evenly.
                for length in (0..seed.len()).step_by(1 + seed.len() / 50) {
                    let _ = (target.run)(&seed[..length]);
                }
            }
        }
    }
}
