//! `verify` in the sidecar and `sign` through the operator, against the bare primitives.

use std::path::Path;
use std::time::Instant;

use anyhow::ensure;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_ASN1, ECDSA_P256_SHA256_ASN1_SIGNING, ED25519, EcdsaKeyPair, Ed25519KeyPair,
    KeyPair, ParsedPublicKey,
};
use keyfold_testkit::{base64, usable_key};
use serde_json::json;

use crate::calls::{CONNECTIONS, PER_CPU_SECOND};
use crate::load::{ROUND_TIME, ROUNDS, Target};
use crate::protocol::Protocol;
use crate::report::{Bound, Report};
use crate::rig::{Operator, Sidecar};

const MESSAGE: &[u8] = &[7; 100];

/// How often `work` runs in a second on this core, which does nothing else meanwhile.
fn rate_of(work: &dyn Fn() -> bool) -> anyhow::Result<f64> {
    let started = Instant::now();
    let mut count = 0.0;
    while started.elapsed() < ROUND_TIME {
        ensure!(work(), "the primitive failed");
        count += 1.0;
    }
    Ok(count / started.elapsed().as_secs_f64())
}

pub fn run(program: &Path, report: &mut Report) -> anyhow::Result<()> {
    let operator = Operator::start(
        &(usable_key("p256", "keySpec: ECC_P256") + &usable_key("ed25519", "keySpec: ED25519")),
    )?;
    let sidecar = Sidecar::start(program, &operator)?;

    let ecdsa = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_ASN1_SIGNING)?;
    let edwards = Ed25519KeyPair::generate()?;
    let sign_ecdsa = || ecdsa.sign(&SystemRandom::new(), MESSAGE).ok();
    let sign_edwards = || edwards.try_sign(MESSAGE).ok();
    let bare: [(_, &dyn Fn() -> _, _); 2] = [
        (
            "p256",
            &sign_ecdsa,
            ParsedPublicKey::new(&ECDSA_P256_SHA256_ASN1, ecdsa.public_key())?,
        ),
        (
            "ed25519",
            &sign_edwards,
            ParsedPublicKey::new(&ED25519, edwards.public_key())?,
        ),
    ];

    for (key, sign, public_key) in bare {
        let mut compare =
            |verb: &str, body: serde_json::Value, primitive: &dyn Fn() -> bool, least| {
                let ours = Target::new(
                    Protocol::Http,
                    &sidecar.socket,
                    &format!("/keys/{key}/{verb}"),
                    body.to_string(),
                )?;
                let round = |_| {
                    let sample =
                        ours.measure(&[&sidecar.process, &operator.process], CONNECTIONS)?;
                    anyhow::Ok((sample.per_cpu_second, rate_of(primitive)?))
                };

                let rates = (0..ROUNDS).map(round).collect::<anyhow::Result<Vec<_>>>()?;
                report.ratio(
                    &format!("{verb}, {key}"),
                    PER_CPU_SECOND,
                    rates,
                    Bound::AtLeast(least),
                );
                anyhow::Ok(())
            };

        // A raw signature has one length, which the load checks.
        let mut request = json!({"message": base64(MESSAGE), "format": "RAW"});
        compare("sign", request.clone(), &|| sign().is_some(), 0.2)?;

        request["format"].take();
        request["signature"] =
            sidecar.post(&format!("/keys/{key}/sign"), request.clone())["signature"].take();
        let signature = sign().ok_or(aws_lc_rs::error::Unspecified)?;
        compare(
            "verify",
            request,
            &|| public_key.verify_sig(MESSAGE, signature.as_ref()).is_ok(),
            0.6,
        )?;
    }
    Ok(())
}
