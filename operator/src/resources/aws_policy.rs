//! `spec.awsPolicy`: a policy in AWS's language, kept as its author wrote it.

use std::sync::Arc;

use keyfold_core::access::aws::Policy;
use serde::{Deserialize, Serialize};

/// A document with its parsed form, so that it is read once and not for each call.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct AwsPolicy {
    text: Arc<str>,
    parsed: Arc<Policy>,
}

impl AwsPolicy {
    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn parsed(&self) -> &Policy {
        &self.parsed
    }
}

impl TryFrom<String> for AwsPolicy {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        Ok(Self {
            parsed: Policy::parse(&text)?.into(),
            text: text.into(),
        })
    }
}

impl From<AwsPolicy> for String {
    fn from(policy: AwsPolicy) -> Self {
        policy.text().to_owned()
    }
}
