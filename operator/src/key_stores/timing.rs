//! How often stores are asked, and for how long an answer counts.

use std::time::Duration;

/// Half of the 30 seconds that are promised, so that one lost call breaks no promise.
const LONGEST_ROUND: Duration = Duration::from_secs(15);
const ROUNDS_PER_LEASE: u32 = 6;
const LONGEST_PAUSE: Duration = Duration::from_secs(3);

/// For one call to a tenant's service.
pub const CALL_TIMEOUT: Duration = Duration::from_secs(5);

/// All of it follows from the lease time.
#[derive(Clone, Copy)]
pub struct Timing {
    /// How long consent lasts while the store is silent.
    pub lease: Duration,
    /// The time from one round of questions to the next.
    pub round: Duration,
}

impl Timing {
    pub fn for_leases_of(lease: Duration) -> Self {
        Self {
            lease,
            round: LONGEST_ROUND.min(lease / ROUNDS_PER_LEASE),
        }
    }

    /// Until an answer is this old, no caller asks again. Rounds keep a key in use within it.
    pub fn fresh(self) -> Duration {
        self.round * 2
    }

    /// A key counts as in use for this long after a caller wanted it, which outlasts its leases.
    pub fn in_use(self) -> Duration {
        self.lease + self.fresh()
    }

    /// How long a service that has failed is left alone.
    pub fn pause(self) -> Duration {
        LONGEST_PAUSE.min(self.round)
    }

    /// How often a store's status is brought up to date, and its key is checked for a rotation.
    pub fn upkeep(self) -> Duration {
        self.round * 4
    }

    /// How often a store that holds no key is tried out.
    pub fn trial(self) -> Duration {
        self.round * 20
    }
}
