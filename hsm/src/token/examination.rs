//! What `keyfold doctor` asks of a token. It uses session objects, and so leaves nothing behind.

use std::cell::RefCell;
use std::collections::BTreeMap;

use keyfold_core::model::keyword::Keyword;
use keyfold_core::model::specs::{Algorithm, KeySpec, KeyUsage};
use keyfold_core::roots::{Check, Outcome, RootError};
use serde::Serialize;

use super::{Hsm, SLOW_GENERATION_TIME};
use crate::connection::{Call, Connection};
use crate::probe;
use crate::profile::Profile;
use crate::trial::Finding;
use crate::weakness::risks_as_root;

/// The result of examining one token.
#[derive(Default)]
pub struct Examination {
    pub checks: Vec<Check>,
    pub device: DeviceReport,
}

/// What a bug report needs to say about a device. It has no PIN, serial number or path.
#[derive(Clone, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct DeviceReport {
    pub library: String,
    pub manufacturer: String,
    pub model: String,
    pub firmware: String,
    /// Absent if the token cannot hold the hierarchy.
    pub profile: Option<Profile>,
    /// The algorithms that an `origin: HSM` key of each spec can use. A spec that the token cannot
    /// hold has none.
    pub key_specs: BTreeMap<String, Vec<Algorithm>>,
}

impl Hsm {
    /// Runs everything that Keyfold will ask of the token, up to the first step that the rest need.
    pub async fn examine(&self, with_key_specs: bool) -> Examination {
        let mut examination = Examination::default();

        if self.examine_login(&mut examination).await
            && self.examine_profile(&mut examination).await
        {
            self.examine_hierarchy(&mut examination.checks).await;
            if with_key_specs {
                self.examine_key_specs(&mut examination).await;
            }
        }
        examination
    }

    /// Checks a stored root's attributes, and says what they let the holder of the PIN do.
    pub async fn examine_root(&self, name: &str) -> Result<Vec<String>, RootError> {
        let name = name.to_owned();
        self.run_on_stored(move |call| {
            let root = call.search_root(&name)?;
            let mut risks = risks_as_root(call.device.session, root.handle);
            if call.unwraps_extractable_keys(root.handle)? {
                risks.push("unwrap a domain key so that it can be extracted (CKA_UNWRAP_TEMPLATE)");
            }

            let mut warnings = Vec::new();
            if !risks.is_empty() {
                warnings.push(format!("whoever has the PIN can {}", risks.join(", ")));
            }
            let keys = call.connection.roots.lock().get(&name).map_or(1, Vec::len);
            if keys > 1 {
                warnings.push(format!(
                    "{keys} keys go by this name, and records may need each, so keep them all"
                ));
            }
            Ok(warnings)
        })
        .await
    }

    /// Whether this login may store a root. Trying would leave one behind, so this goes by what the
    /// token says.
    pub async fn may_store_keys(&self) -> Result<bool, RootError> {
        self.run(|call| Ok(call.device.session.may_write()?)).await
    }

    async fn examine_login(&self, examination: &mut Examination) -> bool {
        let logged_in = self.off_thread(self.0.config.timeout, |token| {
            token.run_with_retries(&|connection: &Connection| {
                let library =
                    connection.with_session(|_| Ok(token.module.library.description()?))?;
                Ok((library, connection.token.clone()))
            })
        });

        let result = logged_in.await.map(|(library, token)| {
            let detail = format!("logged in to {:?}, through {library}", token.label);
            examination.device = DeviceReport {
                library,
                manufacturer: token.manufacturer,
                model: token.model,
                firmware: token.firmware,
                ..DeviceReport::default()
            };
            detail
        });

        let has_passed = result.is_ok();
        examination.checks.push(Check::of("login", result));
        has_passed
    }

    async fn examine_profile(&self, examination: &mut Examination) -> bool {
        let probed = self.off_thread(self.0.config.timeout, |token| {
            let checks = RefCell::new(Vec::new());
            let profile = token.run_with_retries(&|connection: &Connection| {
                // Only the last try counts.
                let mut checks = checks.borrow_mut();
                checks.clear();
                connection.with_session(|session| {
                    probe::run(session, &token.config.overrides(), &mut checks)
                })
            });

            // An outage says nothing of what the token can hold, and a failed login is in no line.
            let checks = checks.into_inner();
            match profile {
                Err(error @ RootError::Unavailable(_)) => Err(error),
                Err(error) if checks.iter().all(|check| check.outcome != Outcome::Fails) => {
                    Err(error)
                }
                profile => Ok((checks, profile.ok())),
            }
        });

        match probed.await {
            Ok((checks, profile)) => {
                examination.checks.extend(checks);
                if profile.is_none() {
                    let refusal =
                        Check::new("the other steps", Outcome::Unsupported, probe::CANNOT_HOLD);
                    examination.checks.push(refusal);
                }
                examination.device.profile = profile;
            }
            Err(error) => examination
                .checks
                .push(Check::new("probe", Outcome::Fails, error)),
        }
        examination.device.profile.is_some()
    }

    async fn examine_hierarchy(&self, checks: &mut Vec<Check>) {
        type Trial = fn(&Call<'_>) -> Result<Finding, RootError>;
        let trials: [(&str, Trial); 3] = [
            ("a root's guards", |call| call.try_guards()),
            ("records", |call| call.try_records()),
            ("the audit key", |call| call.try_audit_key()),
        ];

        for (subject, trial) in trials {
            checks.push(match self.run(trial).await {
                Ok((outcome, detail)) => Check::new(subject, outcome, detail),
                Err(error) => Check::new(subject, Outcome::Fails, error),
            });
        }
    }

    async fn examine_key_specs(&self, examination: &mut Examination) {
        let specs = KeySpec::choices();
        let mut held = Vec::new();

        // PKCS#11 has no mechanism for AES-SIV.
        let specs = specs.iter().filter_map(|name| KeySpec::from_keyword(name));
        for spec in specs.filter(|spec| *spec != KeySpec::Aes256Siv) {
            let mut able = Vec::new();
            for usage in spec.usages() {
                let (algorithms, shortfall) = self.examine_key_spec(spec, usage).await;
                able.extend(algorithms);
                examination.checks.extend(shortfall);
            }

            if !able.is_empty() {
                held.push(spec.to_string());
            }
            examination.device.key_specs.insert(spec.to_string(), able);
        }

        let subject = "origin: HSM";
        examination.checks.push(if held.is_empty() {
            Check::new(
                subject,
                Outcome::Unsupported,
                "the token can hold no key spec",
            )
        } else {
            Check::new(
                subject,
                Outcome::Works,
                format!("the token can hold {}", held.join(", ")),
            )
        });
    }

    /// The algorithms that work, and a line for the report unless all do.
    async fn examine_key_spec(
        &self,
        spec: KeySpec,
        usage: KeyUsage,
    ) -> (Vec<Algorithm>, Option<Check>) {
        let subject = format!("{spec} for {usage}");
        let timeout = self.0.config.timeout.max(SLOW_GENERATION_TIME);

        match self
            .run_within(timeout, move |call| call.try_key_spec(spec, usage))
            .await
        {
            Ok(lacks) => {
                let mut able = spec.algorithms(usage).to_vec();
                able.retain(|algorithm| !lacks.contains(algorithm));

                let names: Vec<String> = lacks.iter().map(ToString::to_string).collect();
                let detail = format!("the key works, but not with {}", names.join(", "));
                (
                    able,
                    (!lacks.is_empty()).then(|| Check::new(subject, Outcome::Unsupported, detail)),
                )
            }
            Err(error @ RootError::Lacks(_)) => (
                Vec::new(),
                Some(Check::new(subject, Outcome::Unsupported, error)),
            ),
            Err(error) => (Vec::new(), Some(Check::new(subject, Outcome::Fails, error))),
        }
    }
}
