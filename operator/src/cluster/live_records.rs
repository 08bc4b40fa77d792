//! Live reads of which records a key has. Each list makes the API server walk every record, so those that are asked
//! for while one is under way share the next.

use k8s_openapi::api::core::v1::Secret;
use keyfold_core::KeyName;
use kube::api::ListParams;
use kube::{Api, ResourceExt};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::store::{call, record_selector};
use crate::records::{KEY_LABEL, key_digest};
use crate::store::StoreError;

type Names = Result<Vec<String>, StoreError>;

#[derive(Default)]
pub struct LiveRecords {
    /// By the digest of the key.
    waiting: Mutex<Vec<(String, oneshot::Sender<Names>)>>,
    listing: tokio::sync::Mutex<()>,
}

impl LiveRecords {
    /// The answer comes from a list that began after this call.
    pub async fn names(&self, secrets: &Api<Secret>, key: &KeyName) -> Names {
        let (answer, mut answered) = oneshot::channel();
        self.waiting.lock().push((key_digest(key), answer));
        let _turn = tokio::select! {
            biased;
            // Whoever took the question may have given up.
            names = &mut answered => return names.unwrap_or(Err(StoreError::Conflict)),
            turn = self.listing.lock() => turn,
        };
        let mut questions = std::mem::take(&mut *self.waiting.lock());
        questions.retain(|(_, answer)| !answer.is_closed());
        if !questions.is_empty() {
            let digests = Vec::from_iter(questions.iter().map(|(digest, _)| digest.as_str())).join(",");
            let filter =
                ListParams::default().fields(&record_selector()).labels(&format!("{KEY_LABEL} in ({digests})"));
            let listed = call(secrets.list_metadata(&filter)).await;
            for (digest, answer) in questions {
                let names = listed.as_ref().map_err(Clone::clone).map(|secrets| {
                    secrets
                        .iter()
                        .filter(|secret| secret.labels().get(KEY_LABEL) == Some(&digest))
                        .map(ResourceExt::name_any)
                        .collect()
                });
                let _ = answer.send(names);
            }
        }
        answered.await.unwrap_or(Err(StoreError::Conflict))
    }
}
