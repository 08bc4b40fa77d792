//! Valid inputs for each target to start from.

use keyfold_core::Context;
use keyfold_core::crypto::pairs::PrivateKey;
use keyfold_core::formats::ciphertext::Ciphertext;
use keyfold_core::formats::envelope::{ChunkCipher, Preamble, Sealer};
use keyfold_operator::records::StoredRecord;
use keyfold_proto::json::to_base64;
use keyfold_proto::{BatchRequest, Verb};
use prost::Message;

use crate::{PAIR_SPECS, fixed_key};

type Seeds = Vec<Vec<u8>>;

fn ciphertext() -> Ciphertext {
    Ciphertext::encrypt(
        &fixed_key(),
        Default::default(),
        Default::default(),
        &Context::default(),
        fixed_key().expose(),
    )
}

fn header() -> Vec<u8> {
    Preamble::new(&fixed_key(), vec![ciphertext(), ciphertext()]).to_bytes()
}

/// Makes seeds of texts, in which `WRAPPED` stands for a valid ciphertext and `HEADER` for a valid
/// envelope header, both in base64.
fn texts(texts: &[&str]) -> Seeds {
    let filled = |text: &&str| {
        text.replace("WRAPPED", &to_base64(ciphertext().as_bytes()))
            .replace("HEADER", &to_base64(&header()))
    };
    texts.iter().map(|text| filled(text).into_bytes()).collect()
}

pub fn sealed_data() -> Seeds {
    let wrapped_key = ciphertext().into_bytes();

    let header = header();
    let last_chunk = Sealer::new(fixed_key())
        .finish()
        .expect("sealing cannot fail");
    let empty_envelope = [header, last_chunk].concat();

    vec![wrapped_key, empty_envelope]
}

pub fn records() -> Seeds {
    let backup: serde_json::Value =
        serde_json::from_str(include_str!("../../cli/tests/frozen/backup-1/backup.json"))
            .expect("JSON");
    let secrets: Vec<_> = serde_json::from_value(backup["records"].clone()).expect("Secrets");
    let headers = secrets
        .into_iter()
        .map(|secret| StoredRecord::from_secret(secret).sealed.header);

    let audit_log = include_bytes!("../../cli/tests/frozen/audit-1/audit.log");
    headers.chain([audit_log.to_vec()]).collect()
}

pub fn names() -> Seeds {
    texts(&[
        "shop:orders",
        "shop:alias/a/b",
        "keyfold-default-main-1",
        "arn:aws:kms:local:0:key/3f0c9a52-7a0e-4b53-9d51-0c1f4f6f7a11",
    ])
}

/// A key of each spec in three encodings, each after the byte that picks the spec.
pub fn keys() -> Seeds {
    let forms = |(choice, spec): (u8, _)| {
        let key = PrivateKey::generate(spec).expect("a pair");
        [
            key.pkcs8().expose(),
            key.public.der(),
            key.public.to_pem().as_bytes(),
        ]
        .map(|form| [&[choice], form].concat())
    };

    (0..).zip(PAIR_SPECS).flat_map(forms).collect()
}

/// Request bodies in JSON, from which both the HTTP and the gRPC seeds are made.
const BODIES: [(Verb, &str); 9] = [
    (
        Verb::Encrypt,
        r#"{"plaintext": "aGk", "context": {"a": "é"}, "algorithm": "SYMMETRIC_DEFAULT"}"#,
    ),
    (Verb::Decrypt, r#"{"ciphertext": "WRAPPED", "version": 1}"#),
    (
        Verb::GenerateDataKey,
        r#"{"bytes": 16, "plaintext": false}"#,
    ),
    (Verb::GenerateDataKeyPair, r#"{"key_spec": "ECC_P256"}"#),
    (
        Verb::ReEncrypt,
        r#"{"ciphertext": "WRAPPED", "source_key": "a", "source_context": {}}"#,
    ),
    (
        Verb::RewrapHeader,
        r#"{"header": "HEADER", "entry": 1, "keep": true, "from": "a"}"#,
    ),
    (
        Verb::DeriveKey,
        r#"{"entity": "e", "purpose": "p", "version_id": "3f0c9a52-7a0e-4b53-9d51-0c1f4f6f7a11"}"#,
    ),
    (
        Verb::Verify,
        r#"{"message": "", "signature": "_-8=", "message_type": "DIGEST"}"#,
    ),
    (Verb::VerifyMac, r#"{"message": "", "mac": "AA\nAA"}"#),
];

pub fn fast_path() -> Seeds {
    let starts = [
        "/keys/alias/a%62/encrypt HTTP/1.1",
        "/ HTTP/1.1\r\nx-amz-target: TrentService.Sign\r\nhost: [::1]:1",
    ];

    starts
        .map(|start| {
            format!("POST {start}\r\nconnection: keep-alive\r\ncontent-length: 2\r\n\r\n{{}}")
                .into_bytes()
        })
        .into()
}

pub fn http_requests() -> Seeds {
    let single =
        BODIES.map(|(verb, body)| format!("POST /keys/alias%2Fa/{}\n{body}", verb.route()));

    // An item of a batch is the same body, with two more fields after its opening brace.
    let items = BODIES.map(|(verb, body)| {
        format!(
            r#"{{"operation": "{}", "key": "a", {}"#,
            verb.route(),
            &body[1..]
        )
    });
    let batch = format!("POST /batch\n{{\"items\": [{}]}}", items.join(","));

    let others = [
        "POST /keys/a/rewrap?context.a=b+c&also=b&from=c&keep=true\n",
        "GET /keys/a/public-key?version=1&format=jwk\n",
        "GET /keys?limit=5&marker=a:b\n",
        "POST /keys/a/check\n{\"operations\": [\"Sign\"]}",
        "POST /keys\n{\"name\": \"a\", \"key_spec\": \"RSA_2048\"}",
        "POST /keys/a/import\n{\"import_token\": \"AA\", \"wrapped_material\": \"AA\"}",
        "DELETE /keys/a/grants/b\n",
    ];

    let requests = single
        .iter()
        .chain([&batch])
        .map(String::as_str)
        .chain(others);
    texts(&Vec::from_iter(requests))
}

pub fn grpc_requests() -> Seeds {
    let encoded = |(verb, body): (Verb, &str)| {
        let filled = texts(&[body]);
        let operation = verb
            .read(&mut serde_json::Deserializer::from_slice(&filled[0]))
            .expect("a valid body");
        BatchRequest::from_iter([operation.with_key("a".to_owned())]).encode_to_vec()
    };

    BODIES.map(encoded).into()
}

pub fn aws_requests() -> Seeds {
    texts(&[
        "GenerateDataKey\n{\"KeyId\": \"alias/a\", \"KeySpec\": \"AES_256\", \
         \"EncryptionContext\": {\"a\": \"b\"}}",
        "ReEncrypt\n{\"DestinationKeyId\": \"a\", \"SourceKeyId\": \"b\", \"DryRun\": true, \
         \"DryRunModifiers\": [\"IGNORE_CIPHERTEXT\"]}",
        "Decrypt\n{\"CiphertextBlob\": \"WRAPPED\"}",
        "Sign\n{\"KeyId\": \"a\", \"Message\": \"AA==\", \"MessageType\": \"RAW\", \
         \"SigningAlgorithm\": \"ECDSA_SHA_256\"}",
        "CreateKey\n{\"KeySpec\": \"ECC_NIST_P256\", \"KeyUsage\": \"SIGN_VERIFY\", \
         \"Tags\": [{\"TagKey\": \"a\", \"TagValue\": \"\"}]}",
        "CreateGrant\n{\"KeyId\": \"a\", \"Name\": \"n\", \
         \"GranteePrincipal\": \"arn:aws:iam::000000000000:role/a/b\", \"Operations\": [\"Decrypt\"], \
         \"Constraints\": {\"EncryptionContextSubset\": {\"a\": \"b\"}}}",
        "RetireGrant\n{\"GrantToken\": \"YSBiIGM=\"}",
        "ListAliases\n{\"Limit\": 1, \"Marker\": \"YWZ0ZXIgYQ==\"}",
        "CreateAlias\n{\"AliasName\": \"alias/a\", \"TargetKeyId\": \"a\"}",
        "ImportKeyMaterial\n{\"KeyId\": \"a\", \"ImportToken\": \"AA\", \
         \"EncryptedKeyMaterial\": \"AA\", \"ValidTo\": 1.5e9}",
    ])
}

pub fn vault_requests() -> Seeds {
    texts(&[
        "POST /v1/transit/encrypt/a\n{\"plaintext\": \"AA==\", \"context\": \"AA==\", \"key_version\": \"1\"}",
        "PUT /v1/a/b/rewrap/A_b\n{\"batch_input\": [{\"ciphertext\": \"vault:v1:AAAA\", \"reference\": 1}]}",
        "POST /v1/transit/datakey/wrapped/a\n{\"bits\": 128}",
        "POST /v1/transit/sign/a/sha2-384\n{\"input\": \"AA==\", \"prehashed\": true, \"salt_length\": \"hash\"}",
        "POST /v1/transit/verify/a\n{\"signature\": \"vault:v2:AAAA\", \"marshaling_algorithm\": \"jws\"}",
        "POST /v1/transit/keys/a\n{\"derived\": true, \"auto_rotate_period\": \"720h\"}",
        "POST /v1/transit/keys/a/config\n{\"min_decryption_version\": 2}",
        "GET /v1/transit/keys?list=true\n",
    ])
}

pub fn vault_data() -> Seeds {
    let backups = [
        include_str!("../../cli/tests/frozen/vault-1/aes256-gcm96-convergent.backup"),
        include_str!("../../cli/tests/frozen/vault-1/ecdsa-p256.backup"),
        include_str!("../../cli/tests/frozen/vault-1/ed25519.backup"),
    ];
    // The parser takes the JSON inside the base64 too, and changes to that reach further.
    let decoded =
        backups.map(|text| keyfold_proto::json::from_base64(text.trim()).expect("base64"));

    let others = texts(&[
        backups[0],
        r#"{"ciphertext": "vault:v1:AAAA", "context": "AA=="}"#,
    ]);
    [decoded.into(), others].concat()
}

pub fn policies() -> Seeds {
    texts(&[r#"{"Version": "2012-10-17", "Statement": [
        {"Sid": "root", "Effect": "Allow", "Principal": {"AWS": "arn:aws:iam::000000000000:root"}, "Action": "kms:*", "Resource": "*"},
        {"Effect": "Deny", "Principal": "*", "Action": ["kms:Put*", "kms:Decrypt"], "Resource": ["*"]},
        {"Effect": "Allow", "Principal": {"AWS": ["arn:aws:iam::000000000000:role/a/b"]}, "Action": "kms:ReEncrypt*", "Resource": "*",
         "Condition": {"StringEquals": {"kms:EncryptionContext:t": ["a", "b"]}, "ForAllValues:StringEquals": {"kms:EncryptionContextKeys": "t"}}}]}"#])
}

pub fn manifests() -> Seeds {
    let key = include_str!("../../config/samples/key.yaml");
    let utf16 = "\u{feff}"
        .encode_utf16()
        .chain(key.encode_utf16())
        .flat_map(u16::to_le_bytes)
        .collect();
    let others = [
        include_str!("../../config/samples/grant.yaml"),
        include_str!("../../config/samples/rotation.yaml"),
        include_str!("../../config/operator.yaml"),
    ];

    [texts(&[key]), texts(&others), vec![utf16]].concat()
}

pub fn exports() -> Seeds {
    texts(&[
        r#"{"id": 1, "ciphertext": "WRAPPED", "context": {"a": "b"}, "key_id": "00000000-0000-0000-0000-000000000000", "version": 1}"#,
        "\u{feff}{\"context\": \"{\\\"a\\\": \\\"b\\\"}\", \"ciphertext\": \"WRAPPED\"}\r\n",
    ])
}

pub fn shares() -> Seeds {
    texts(&[concat!(
        include_str!("../../cli/tests/frozen/wrapped-1/share-1"),
        "\0",
        include_str!("../../cli/tests/frozen/wrapped-1/share-3"),
    )])
}

pub fn mirror_urls() -> Vec<Vec<u8>> {
    let urls = [
        "s3://keys/a/b?region=eu-west-1&endpoint=https://s3.example.com",
        "az://keys?account=acme&id=000102030405060708090a0b0c0d0e0f",
        "file:///mnt/my%20keys",
    ];
    urls.map(Vec::from).into()
}
