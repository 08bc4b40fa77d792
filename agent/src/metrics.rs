//! The agent's Prometheus metrics. No label takes its value from a request.

use keyfold_runtime::metrics::register;
use prometheus::{HistogramOpts, HistogramVec, IntCounterVec, IntGauge, Opts, Registry};

const DURATION_BUCKETS: [f64; 10] = [0.00001, 0.00005, 0.00025, 0.001, 0.005, 0.025, 0.1, 1.0, 10.0, 60.0];

#[derive(Clone)]
pub struct Metrics {
    pub requests: IntCounterVec,
    pub duration: HistogramVec,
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
}
