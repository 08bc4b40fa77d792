//! The agent's Prometheus metrics. No label takes its value from a request, and each has a bounded set of values.

use std::collections::HashSet;

use keyfold_core::KmsError;
use keyfold_runtime::audit::{Entry, result_name};
use keyfold_runtime::metrics::register;
use parking_lot::Mutex;
use prometheus::{HistogramOpts, HistogramVec, IntCounterVec, IntGauge, Opts, Registry};

const DURATION_BUCKETS: [f64; 10] = [0.00001, 0.00005, 0.00025, 0.001, 0.005, 0.025, 0.1, 1.0, 10.0, 60.0];

const MAX_NAMED_KEYS: usize = 256;

pub struct Metrics {
    requests: IntCounterVec,
    encrypts: IntCounterVec,
    decrypts: IntCounterVec,
    errors: IntCounterVec,
    named_keys: Mutex<HashSet<String>>,
    duration: HistogramVec,
    pub operator_calls: IntCounterVec,
    pub operator_connected: IntGauge,
    pub leases: IntGauge,
    pub spooled_bytes: IntGauge,
}

impl Metrics {
    pub fn new(registry: &Registry) -> Self {
        let counter =
            |name, help, labels: &[&str]| register(registry, IntCounterVec::new(Opts::new(name, help), labels));
        let gauge = |name, help| register(registry, IntGauge::new(name, help));
        let duration = HistogramOpts::new("envelope_encryption_duration_seconds", "Time to serve an operation.")
            .buckets(DURATION_BUCKETS.to_vec());
        Self {
            requests: counter("keyfold_agent_requests_total", "Operations on the socket.", &["operation", "result"]),
            encrypts: counter(
                "kms_encrypt_requests_total",
                "Operations that encrypt.",
                &["key_alias", "environment", "result"],
            ),
            decrypts: counter(
                "kms_decrypt_requests_total",
                "Operations that decrypt.",
                &["key_alias", "environment", "result"],
            ),
            errors: counter("kms_api_errors_total", "Operations that failed.", &["key_alias", "error_code"]),
            named_keys: Mutex::default(),
            duration: register(registry, HistogramVec::new(duration, &["operation"])),
            operator_calls: counter(
                "keyfold_agent_operator_calls_total",
                "Calls to the operator.",
                &["call", "result"],
            ),
            operator_connected: gauge("keyfold_agent_operator_connected", "1 while the operator can push changes."),
            leases: gauge("keyfold_agent_leases", "Keys in the lease cache."),
            spooled_bytes: gauge("keyfold_agent_spooled_bytes", "Ciphertext on disk, waiting for its client to read."),
        }
    }

    pub fn count<T>(&self, entry: &Entry<'_>, result: &Result<T, KmsError>, seconds: f64) {
        let outcome = result_name(result);
        self.requests.with_label_values(&[entry.operation, outcome]).inc();
        self.duration.with_label_values(&[entry.operation]).observe(seconds);
        let (key, environment) = match (&entry.key, &entry.environment) {
            (Some(key), Some(environment)) => (self.label_for(key), &**environment),
            _ => ("unknown", "unknown"),
        };
        match entry.operation {
            name if matches!(name, "Encrypt" | "ReEncrypt" | "Seal" | "Rewrap" | "RewrapHeader")
                || name.starts_with("GenerateDataKey") =>
            {
                self.encrypts.with_label_values(&[key, environment, outcome]).inc()
            }
            "Decrypt" | "Open" => self.decrypts.with_label_values(&[key, environment, outcome]).inc(),
            _ => {}
        }
        if result.is_err() {
            self.errors.with_label_values(&[key, outcome]).inc();
        }
    }

    fn label_for<'k>(&self, key: &'k str) -> &'k str {
        let mut named = self.named_keys.lock();
        if named.contains(key) || (named.len() < MAX_NAMED_KEYS && named.insert(key.to_owned())) {
            key
        } else {
            "other"
        }
    }
}
