//! `check`: whether calls would pass, by the same decision that the calls themselves get.

use jiff::Timestamp;
use keyfold_core::access::{self, Parameters};
use keyfold_core::error::quoted;
use keyfold_core::model::keyword::Keyword;
use keyfold_core::model::specs::either_of;
use keyfold_core::{Context, ErrorCode, KeyRef, KmsError, Operation, Terms};
use keyfold_proto::v1;
use keyfold_runtime::audit::Entry;

use super::{Agent, Call};

const MAX_OPERATIONS: usize = 32;

/// Asks whether the caller may run some operations on one key, with one context.
pub struct Question {
    pub key: KeyRef,
    pub context: Context,
    operations: Vec<Operation>,
}

impl Question {
    pub fn new(key: KeyRef, operations: &[String], context: Context) -> Result<Self, KmsError> {
        if !(1..=MAX_OPERATIONS).contains(&operations.len()) {
            return Err(
                ErrorCode::Validation.because(format!("give 1 to {MAX_OPERATIONS} operations"))
            );
        }

        let operations = operations
            .iter()
            .map(|name| grantable_operation(name))
            .collect::<Result<_, _>>()?;
        Ok(Self {
            operations,
            key,
            context,
        })
    }

    /// Gives a verdict on each operation. For a caller with no right to the key at all, `terms` is
    /// the refusal.
    pub fn answer(&self, terms: Result<&Terms, &KmsError>, now: Timestamp) -> v1::CheckResponse {
        let parameters = Parameters::naming(&self.key);
        let decide = |operation: Operation| {
            let terms = terms.map_err(Clone::clone)?;
            let call = access::Call::new(operation, &self.context, now).with(&parameters);
            if !operation.uses_material() {
                return terms.decide_call(&call);
            }

            // To use key material, the context must also name the key's partition.
            let rule = terms.authorize_call(&call)?;
            terms.partition_of(&self.context).map(|_| rule)
        };

        let verdict = |&operation: &Operation| {
            let verdict = v1::Verdict {
                operation: operation.to_string(),
                ..v1::Verdict::default()
            };
            match decide(operation) {
                Ok(rule) => v1::Verdict {
                    allowed: true,
                    rule: Some(rule.source.clone()),
                    ..verdict
                },
                Err(error) => v1::Verdict {
                    code: Some(error.code.to_string()),
                    message: Some(error.message),
                    ..verdict
                },
            }
        };

        let operations: Vec<v1::Verdict> = self.operations.iter().map(verdict).collect();
        v1::CheckResponse {
            allowed: operations.iter().all(|verdict| verdict.allowed),
            operations,
            policy_notes: terms
                .map(|terms| terms.policy_notes.clone())
                .unwrap_or_default(),
        }
    }
}

fn grantable_operation(name: &str) -> Result<Operation, KmsError> {
    if let Some(operation) = Operation::from_keyword(name)
        && operation.is_grantable()
    {
        return Ok(operation);
    }

    let grantable = Operation::ALL
        .iter()
        .filter(|operation| operation.is_grantable());
    let problem = format!("operation {} is not {}", quoted(name), either_of(grantable));
    Err(ErrorCode::Validation.because(problem))
}

impl Agent {
    pub(crate) async fn check(
        &self,
        call: Call,
        question: Result<Question, KmsError>,
    ) -> Result<v1::CheckResponse, KmsError> {
        let question = question.or_else(|error| self.refuse(call, error))?;

        let lease = self.leases.get(call.id, &question.key).await;
        let key = match &lease {
            Ok(lease) => lease.terms.key.to_string(),
            Err(_) => question.key.to_string(),
        };

        // A refused lease is an answer to the question. An outage is not, so it fails the call.
        let answer = match lease {
            Err(error) if error.code.is_transient() => Err(error),
            lease => {
                let terms = lease.as_ref().map(|lease| &lease.terms);
                Ok(question.answer(terms, Timestamp::now()))
            }
        };

        let entry = Entry {
            key: Some(key.into()),
            context: Some(&question.context),
            ..self.audit_entry(call)
        };
        self.finish(call, &entry, answer)
    }
}
