//! The messages that describe and list keys, and their checked forms.

use keyfold_core::model::metadata::{AliasDates, KeyMetadata};
use keyfold_core::{ErrorCode, KeyName, KmsError};
use serde::Serialize;

use crate::{keyword, parsed, transit_in, transit_json, v1};

const DEFAULT_PAGE_KEYS: u32 = 100;
const MAX_PAGE_KEYS: u32 = 1000;

/// A checked request for one page of a list of keys.
pub struct PageRequest {
    pub limit: usize,
    /// The page starts after this key, or at the first key if there is none.
    pub after: Option<KeyName>,
}

/// One page of a list of keys, with the marker of the next page if there is one.
#[derive(Serialize, schemars::JsonSchema)]
#[schemars(description = "")]
pub struct KeyPage {
    pub keys: Vec<KeyMetadata>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_marker: Option<String>,
}

impl TryFrom<v1::ListKeysRequest> for PageRequest {
    type Error = KmsError;

    fn try_from(request: v1::ListKeysRequest) -> Result<Self, KmsError> {
        let limit = request.limit.unwrap_or(DEFAULT_PAGE_KEYS);
        if !(1..=MAX_PAGE_KEYS).contains(&limit) {
            return Err(ErrorCode::Validation.because(format!(
                "limit is {limit}, and must be 1 to {MAX_PAGE_KEYS}"
            )));
        }

        // A marker is the `NAMESPACE:NAME` of a key.
        let after = match request.marker.split_once(':') {
            Some((namespace, name)) => Some(KeyName::new(namespace, name)),
            None if request.marker.is_empty() => None,
            None => {
                return Err(ErrorCode::Validation
                    .because("marker is not the next_marker of an earlier page"));
            }
        };

        Ok(Self {
            limit: limit as usize,
            after,
        })
    }
}

impl From<KeyPage> for v1::ListKeysResponse {
    fn from(page: KeyPage) -> Self {
        Self {
            keys: page.keys.into_iter().map(Into::into).collect(),
            next_marker: page.next_marker,
        }
    }
}

impl TryFrom<v1::ListKeysResponse> for KeyPage {
    type Error = KmsError;

    fn try_from(page: v1::ListKeysResponse) -> Result<Self, KmsError> {
        let keys = page
            .keys
            .into_iter()
            .map(TryInto::try_into)
            .collect::<Result<_, _>>()?;

        Ok(Self {
            keys,
            next_marker: page.next_marker,
        })
    }
}

impl From<KeyMetadata> for v1::KeyMetadata {
    fn from(key: KeyMetadata) -> Self {
        Self {
            namespace: key.namespace,
            name: key.name,
            key_id: key.key_id.to_string(),
            arn: key.arn,
            description: key.description,
            key_spec: key.key_spec.to_string(),
            algorithms: key.algorithms.iter().map(ToString::to_string).collect(),
            current_version_id: key.current_version_id.map(|id| id.to_string()),
            deletion_window_days: key.deletion_window_days,
            expires_at: key.expires_at.map(|time| time.to_string()),
            usage: key.usage.to_string(),
            origin: key.origin.to_string(),
            transit_json: key.transit.map(transit_json),
            partition_by: key.partition_by,
            key_store: key.key_store,
            key_store_refusal: key.key_store_refusal,
            aliases: key.aliases,
            tags: key.tags,
            state: key.state.to_string(),
            created_at: key.created_at.to_string(),
            current_version: key.current_version,
            min_decrypt_version: key.min_decrypt_version,
            next_rotation_at: key.next_rotation_at.map(|time| time.to_string()),
            deletion_at: key.deletion_at.map(|time| time.to_string()),
            alias_dates: key
                .alias_dates
                .into_iter()
                .map(|(alias, dates)| (alias, dates.into()))
                .collect(),
        }
    }
}

impl TryFrom<v1::KeyMetadata> for KeyMetadata {
    type Error = KmsError;

    fn try_from(key: v1::KeyMetadata) -> Result<Self, KmsError> {
        Ok(Self {
            namespace: key.namespace,
            name: key.name,
            key_id: parsed(&key.key_id, "key id")?,
            arn: key.arn,
            description: key.description,
            key_spec: keyword(&key.key_spec, "key spec")?,
            usage: keyword(&key.usage, "usage")?,
            // An algorithm that this release does not know is left out.
            algorithms: key
                .algorithms
                .iter()
                .filter_map(|name| keyword(name, "algorithm").ok())
                .collect(),
            current_version_id: key
                .current_version_id
                .map(|id| parsed(&id, "version id"))
                .transpose()?,
            deletion_window_days: key.deletion_window_days,
            expires_at: key
                .expires_at
                .map(|time| parsed(&time, "time"))
                .transpose()?,
            origin: keyword(&key.origin, "origin")?,
            transit: transit_in(key.transit_json)?,
            partition_by: key.partition_by,
            key_store: key.key_store,
            key_store_refusal: key.key_store_refusal,
            aliases: key.aliases,
            tags: key.tags,
            state: keyword(&key.state, "state")?,
            created_at: parsed(&key.created_at, "time")?,
            current_version: key.current_version,
            min_decrypt_version: key.min_decrypt_version,
            next_rotation_at: key
                .next_rotation_at
                .map(|time| parsed(&time, "time"))
                .transpose()?,
            deletion_at: key
                .deletion_at
                .map(|time| parsed(&time, "time"))
                .transpose()?,
            alias_dates: key
                .alias_dates
                .into_iter()
                .map(|(alias, dates)| Ok((alias, dates.try_into()?)))
                .collect::<Result<_, KmsError>>()?,
        })
    }
}

impl From<AliasDates> for v1::AliasDates {
    fn from(dates: AliasDates) -> Self {
        Self {
            created_at: dates.created_at.to_string(),
            updated_at: dates.updated_at.to_string(),
        }
    }
}

impl TryFrom<v1::AliasDates> for AliasDates {
    type Error = KmsError;

    fn try_from(dates: v1::AliasDates) -> Result<Self, KmsError> {
        Ok(Self {
            created_at: parsed(&dates.created_at, "time")?,
            updated_at: parsed(&dates.updated_at, "time")?,
        })
    }
}
