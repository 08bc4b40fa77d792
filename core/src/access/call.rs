//! One call, as far as it bears on the access decision.

use std::collections::BTreeMap;

use jiff::Timestamp;

use super::Operation;
use crate::model::context::Context;
use crate::model::names::KeyRef;
use crate::model::specs::{Algorithm, KeySpec, MessageType};

#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub operation: Operation,
    pub context: &'a Context,
    pub now: Timestamp,
    pub parameters: &'a Parameters,
}

impl<'a> Call<'a> {
    /// A call that leaves every other parameter out.
    pub fn new(operation: Operation, context: &'a Context, now: Timestamp) -> Self {
        Self {
            operation,
            context,
            now,
            parameters: &OMITTED,
        }
    }

    pub fn with(self, parameters: &'a Parameters) -> Self {
        Self { parameters, ..self }
    }

    /// Stands for every call with this operation and context, whatever its other parameters. It is
    /// refused only if they all would be, so it must never be the only check.
    pub fn with_any_parameters(self) -> Self {
        self.with(&UNKNOWN)
    }
}

/// What only the conditions of an AWS policy ask about. One that is left out counts as its default.
#[derive(Clone, Debug, Default)]
pub struct Parameters {
    /// The alias by which the key was named, without `alias/`.
    pub alias: Option<String>,
    pub algorithm: Option<Algorithm>,
    pub message_type: MessageType,
    /// The spec of a data key pair.
    pub pair_spec: Option<KeySpec>,
    /// Whether a re-encrypt stays with one key.
    pub is_same_key: Option<bool>,
    /// Those of a management call, by their condition keys. A set repeats its key.
    pub fields: Vec<(&'static str, String)>,
    /// The tags that are to be set, and the names of those that are to be set or removed.
    pub tags: BTreeMap<String, String>,
    pub tag_names: Vec<String>,
    /// The context pairs that a new grant is to be held to.
    pub grant_constraint: BTreeMap<String, String>,
    /// See [`Call::with_any_parameters`].
    pub are_unknown: bool,
}

static OMITTED: Parameters = Parameters::none(false);
static UNKNOWN: Parameters = Parameters::none(true);

impl Parameters {
    const fn none(are_unknown: bool) -> Self {
        Self {
            alias: None,
            algorithm: None,
            message_type: MessageType::Raw,
            pair_spec: None,
            is_same_key: None,
            fields: Vec::new(),
            tags: BTreeMap::new(),
            tag_names: Vec::new(),
            grant_constraint: BTreeMap::new(),
            are_unknown,
        }
    }

    /// Those of a call that names its key so, and leaves the rest out.
    pub fn naming(key: &KeyRef) -> Self {
        let alias = match key {
            KeyRef::Alias { alias, .. } => Some(alias.clone()),
            KeyRef::Name { .. } | KeyRef::Id(_) => None,
        };
        Self {
            alias,
            ..Self::default()
        }
    }
}
