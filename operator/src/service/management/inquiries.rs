//! What there is to know about a key beyond its metadata. Each part is given only to the operation
//! that asks for it.

use jiff::Timestamp;
use keyfold_core::request::MAX_TRIED_VERSIONS;
use keyfold_core::{KmsError, Operation};
use keyfold_proto::{Action, LIST_VERSIONS, v1};
use keyfold_runtime::audit::Entry;

use super::rotation::rotations;
use super::{Manager, grants, policies};
use crate::catalog::KeyView;
use crate::service::lookup::unavailable;

const SECONDS_IN_A_DAY: u64 = 86_400;

impl Manager<'_> {
    pub(super) async fn inquire(
        self,
        action: &Action,
        entry: &mut Entry<'_>,
    ) -> Result<v1::Details, KmsError> {
        let (wanted, operation) = action.subject();
        let operation = operation.unwrap_or(Operation::DescribeKey);
        let name = self
            .service
            .authorize_read(self.caller, &wanted.parse()?, operation, entry)
            .await?;

        self.service.with_key(&name, |key| {
            self.check_place(key)?;
            let metadata = key
                .metadata(Timestamp::now())
                .ok_or_else(|| unavailable(key, "has no version"))?;

            let mut details = v1::Details::default();
            match operation {
                Operation::GetKeyPolicy => {
                    details.policy_document = policies::document_of(key, &metadata.arn);
                }
                Operation::ListGrants => {
                    details.grants = key
                        .grants()
                        .filter_map(|grant| grants::details(key.view(), grant, &metadata.arn))
                        .collect();
                }
                Operation::GetKeyRotationStatus => {
                    details.rotation_period_days = rotation_period_days(key);
                }
                Operation::ListKeyRotations => {
                    for (version, on_demand) in rotations(key) {
                        details.rotations.push(v1::Rotation {
                            version: version.version,
                            created_at: version.created_at.to_string(),
                            on_demand,
                            key_id: version.key_id.to_string(),
                            version_id: version.version_id.to_string(),
                        });
                    }

                    let versions = key.records.history.newest_first();
                    details.first_version = versions.last().map(|first| first.reference().into());
                }
                Operation::GetKeyLastUsage => {
                    details.last_used_at = last_used_at(key).map(|time| time.to_string());
                    details.usage_known_since =
                        key.resource.meta.created_at.map(|time| time.to_string());
                }
                _ if matches!(action, Action::Inquire(request) if request.text == LIST_VERSIONS) => {
                    details.versions = self.enabled_versions(key);
                    details.rotation_period_days = rotation_period_days(key);
                }
                _ => {}
            }

            Ok(v1::Details {
                metadata: Some(metadata.into()),
                ..details
            })
        })
    }

    fn enabled_versions(self, key: &KeyView<'_>) -> Vec<v1::VersionDetails> {
        let now = Timestamp::now();
        let terms = key.terms(self.caller, now);
        let shows_public_keys = terms
            .authorize(Operation::GetPublicKey, &Default::default(), now)
            .is_ok();

        let versions = key.records.history.newest_first();
        let enabled = versions.filter(|version| version.version >= key.min_decrypt_version());
        enabled
            .take(MAX_TRIED_VERSIONS)
            .map(|version| v1::VersionDetails {
                number: version.version,
                created_at: version.created_at.to_string(),
                public_key: if shows_public_keys {
                    version.public_key.clone()
                } else {
                    Vec::new()
                },
            })
            .collect()
    }
}

/// The shortest period among the key's rotation policies, rounded up to whole days.
fn rotation_period_days(key: &KeyView<'_>) -> Option<u32> {
    let period = key
        .policies()
        .map(|(_, policy)| policy.schedule().period.unsigned_abs())
        .min()?;
    Some(period.as_secs().div_ceil(SECONDS_IN_A_DAY) as u32)
}

/// When any version of the key was last used.
fn last_used_at(key: &KeyView<'_>) -> Option<Timestamp> {
    let status = &key.resource.status;
    let uses = status
        .versions
        .iter()
        .map(|version| &version.last_used_at)
        .chain([&status.older_versions_last_used_at]);

    uses.flatten().max().map(|time| time.0)
}
