//! The chart's default token. The operator makes its PIN, once: a PIN from a template would change at every sync.

use anyhow::{Context, ensure};
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use keyfold_core::SecretBytes;
use keyfold_hsm::softhsm::{SoftHsm, TOKEN_LABEL};
use keyfold_hsm::{HsmConfig, PinSource};
use kube::Api;
use kube::api::{ObjectMeta, PostParams};

use super::leader::Leading;
use super::store::{ClusterStore, call};

const PIN_SECRET: &str = "keyfold-softhsm-pin";
const PIN_SECRET_TYPE: &str = "keyfold.dev/pin";
const PIN_ENTRY: &str = "pin";

pub async fn ensure(softhsm: &SoftHsm, store: &ClusterStore, leading: &Leading) -> anyhow::Result<HsmConfig> {
    let is_leader = *leading.borrow();
    ensure!(is_leader || softhsm.has_token(), "waiting for the leader to make it");
    let pin = match read_pin(&store.secrets).await? {
        Some(pin) => pin,
        None => {
            ensure!(!softhsm.has_token(), "the token is there and its PIN is not; restore Secret {PIN_SECRET}");
            pin_in(call(store.secrets.create(&PostParams::default(), &new_pin_secret())).await?)?
        }
    };
    if is_leader {
        tokio::task::block_in_place(|| softhsm.ensure_token(TOKEN_LABEL, &pin))?;
    }
    tracing::warn!("the root key is in SoftHSM2, in files on a volume: this is no hardware root");
    Ok(softhsm.config(TOKEN_LABEL, PinSource::Value(pin)))
}

pub async fn read_pin(secrets: &Api<Secret>) -> anyhow::Result<Option<SecretBytes>> {
    call(secrets.get_opt(PIN_SECRET)).await?.map(pin_in).transpose()
}

fn pin_in(secret: Secret) -> anyhow::Result<SecretBytes> {
    let entry = secret.data.and_then(|mut data| data.remove(PIN_ENTRY));
    Ok(entry.with_context(|| format!("Secret {PIN_SECRET} has no {PIN_ENTRY}"))?.0.into())
}

fn new_pin_secret() -> Secret {
    Secret {
        metadata: ObjectMeta { name: Some(PIN_SECRET.to_owned()), ..ObjectMeta::default() },
        type_: Some(PIN_SECRET_TYPE.to_owned()),
        immutable: Some(true),
        data: Some([(PIN_ENTRY.to_owned(), ByteString(SoftHsm::new_pin().expose().to_vec()))].into()),
        ..Secret::default()
    }
}
