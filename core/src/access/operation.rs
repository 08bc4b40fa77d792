//! What grants and policies allow and deny.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::model::keyword::keywords;
use crate::model::specs::{KeySpec, KeyUsage};

/// Defines `Operation` from a list of the operations in each `Group`.
macro_rules! operations {
    ($($group:ident: $($name:ident),*;)*) => {
        /// Something that a caller can do with a key, as grants and policies name it.
        #[derive(
            Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
            JsonSchema,
        )]
        #[schemars(description = "")]
        pub enum Operation {
            $($($name,)*)*
        }

        impl Operation {
            pub const ALL: &[Self] = &[$($(Self::$name,)*)*];

            pub fn name(self) -> &'static str {
                match self {
                    $($(Self::$name => stringify!($name),)*)*
                }
            }

            fn group(self) -> Group {
                match self {
                    $($(Self::$name)|* => Group::$group,)*
                }
            }
        }
    };
}

#[derive(PartialEq, Eq)]
enum Group {
    /// Grantable, and works with the key's material.
    Use,
    /// Grantable, and with no context.
    Inquiry,
    /// Kubernetes RBAC allows these. A key's policy can only deny them.
    Management,
}

operations! {
    Use:
        Encrypt, Decrypt, GenerateDataKey, GenerateDataKeyWithoutPlaintext, GenerateDataKeyPair,
        GenerateDataKeyPairWithoutPlaintext, ReEncryptFrom, ReEncryptTo, DeriveKey, Sign, Verify,
        GenerateMac, VerifyMac, DeriveSharedSecret, Encapsulate, Decapsulate, GetPublicKey;
    Inquiry:
        DescribeKey, GetKeyPolicy, ListKeyPolicies, ListGrants, ListResourceTags,
        GetKeyRotationStatus, ListKeyRotations, GetKeyLastUsage, RetireGrant;
    Management:
        RotateKeyOnDemand, EnableKey, DisableKey, ScheduleKeyDeletion, CancelKeyDeletion,
        CreateGrant, RevokeGrant, GetParametersForImport, ImportKeyMaterial, DeleteImportedKeyMaterial,
        UpdateKeyDescription, TagResource, UntagResource, PutKeyPolicy, CreateAlias, UpdateAlias,
        DeleteAlias, EnableKeyRotation, DisableKeyRotation;
}

keywords!(Operation);

/// A pattern for the inquiries and the management calls. Unlike `_`, it makes a match fail to
/// compile until it has decided on each new operation.
macro_rules! without_material {
    () => {
        Operation::DescribeKey
            | Operation::GetKeyPolicy
            | Operation::ListKeyPolicies
            | Operation::ListGrants
            | Operation::ListResourceTags
            | Operation::GetKeyRotationStatus
            | Operation::ListKeyRotations
            | Operation::GetKeyLastUsage
            | Operation::RetireGrant
            | Operation::RotateKeyOnDemand
            | Operation::EnableKey
            | Operation::DisableKey
            | Operation::ScheduleKeyDeletion
            | Operation::CancelKeyDeletion
            | Operation::CreateGrant
            | Operation::RevokeGrant
            | Operation::GetParametersForImport
            | Operation::ImportKeyMaterial
            | Operation::DeleteImportedKeyMaterial
            | Operation::UpdateKeyDescription
            | Operation::TagResource
            | Operation::UntagResource
            | Operation::PutKeyPolicy
            | Operation::CreateAlias
            | Operation::UpdateAlias
            | Operation::DeleteAlias
            | Operation::EnableKeyRotation
            | Operation::DisableKeyRotation
    };
}
pub(super) use without_material;

impl Operation {
    pub fn uses_material(self) -> bool {
        self.group() == Group::Use
    }

    pub fn is_grantable(self) -> bool {
        self.group() != Group::Management
    }

    /// The wider operation, if there is one. A rule that lists it also covers this one.
    pub fn included_in(self) -> Option<Self> {
        match self {
            Self::GenerateDataKeyWithoutPlaintext => Some(Self::GenerateDataKey),
            Self::GenerateDataKeyPairWithoutPlaintext => Some(Self::GenerateDataKeyPair),
            Self::GetParametersForImport => Some(Self::ImportKeyMaterial),
            _ => None,
        }
    }

    /// Whether a key of this spec and usage can do the operation at all.
    pub fn fits(self, spec: KeySpec, usage: KeyUsage) -> bool {
        match self {
            Self::Encrypt | Self::Decrypt | Self::ReEncryptFrom | Self::ReEncryptTo => {
                usage == KeyUsage::EncryptDecrypt
            }
            Self::GenerateDataKey
            | Self::GenerateDataKeyWithoutPlaintext
            | Self::GenerateDataKeyPair
            | Self::GenerateDataKeyPairWithoutPlaintext
            | Self::DeriveKey => spec == KeySpec::Aes256,
            Self::Sign | Self::Verify => usage == KeyUsage::SignVerify,
            Self::GenerateMac | Self::VerifyMac => usage == KeyUsage::GenerateHmac,
            Self::DeriveSharedSecret => usage == KeyUsage::KeyAgreement,
            Self::Encapsulate | Self::Decapsulate => usage == KeyUsage::EncapsulateDecapsulate,
            Self::GetPublicKey => spec.is_pair(),
            without_material!() => true,
        }
    }

    /// The shortest list that allows every use of such a key.
    pub fn all_uses_of(spec: KeySpec, usage: KeyUsage) -> impl Iterator<Item = Self> {
        let is_needed = move |op: &Self| {
            op.uses_material() && op.included_in().is_none() && op.fits(spec, usage)
        };
        Self::ALL.iter().copied().filter(is_needed)
    }
}
