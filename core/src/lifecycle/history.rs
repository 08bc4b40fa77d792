//! What a key's stored versions add up to, and when another is due.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};

use crate::model::ids::{KeyId, VersionId};
use crate::model::version::KeyVersion;

/// A key gets no more versions than this. Daily rotation for 30 years needs 10,958.
pub const MAX_VERSIONS: usize = 20_000;

/// The verified versions under one namespace and name.
///
/// They normally share a key id, and form one line of versions. If a `KmsKey` is restored before
/// its records, a second key is made in the meantime, and the history is a merge of two lines. Then
/// the older key, called the main key, encrypts and rotates, and both decrypt.
#[derive(Clone, Debug, Default)]
pub struct History {
    /// The oldest key's versions come last, in order.
    versions: Vec<Arc<KeyVersion>>,
    repeats_a_number: bool,
    /// Whether a restore has put two lines of versions side by side.
    is_merged: bool,
}

/// Why a number that a user gave names no one version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UnresolvedNumber {
    Unknown,
    Ambiguous,
}

/// When a key rotates by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Schedule {
    /// The time from one version's creation to the next.
    pub period: SignedDuration,
    /// How long a scheduled version waits before it starts to encrypt.
    pub activation_delay: SignedDuration,
    /// If set, rotations fall at whole periods from this time, whatever other rotations there are.
    pub count_from: Option<Timestamp>,
}

/// Why a key gets a new version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trigger {
    /// The key has no version yet.
    Creation,
    /// Someone asked for a rotation, or a restored version must be replaced.
    Request,
    /// The rotation period has passed.
    Schedule { activation_delay: SignedDuration },
}

impl History {
    pub fn new(mut versions: Vec<Arc<KeyVersion>>) -> Self {
        versions.sort_by_key(|version| {
            (
                Reverse(lineage(version)),
                version.version,
                version.created_at,
                version.version_id,
            )
        });

        let numbers: BTreeSet<u32> = versions.iter().map(|version| version.version).collect();
        let repeats_a_number = numbers.len() < versions.len();
        let has_two_keys = versions
            .windows(2)
            .any(|pair| lineage(&pair[0]) != lineage(&pair[1]));

        Self {
            repeats_a_number,
            is_merged: repeats_a_number || has_two_keys,
            versions,
        }
    }

    /// Every version: the main key's from its highest number down, then those of any other key.
    pub fn newest_first(&self) -> impl Iterator<Item = &KeyVersion> {
        self.versions.iter().rev().map(Arc::as_ref)
    }

    pub fn newest(&self) -> Option<&KeyVersion> {
        self.newest_first().next()
    }

    /// Whether a restore has put two lines of versions side by side.
    pub fn is_merged(&self) -> bool {
        self.is_merged
    }

    /// Whether the key has as many versions as it may.
    pub fn is_full(&self) -> bool {
        self.versions.len() >= MAX_VERSIONS
    }

    /// The highest number of any version, whichever line it is in.
    pub fn highest_number(&self) -> u32 {
        self.newest_first()
            .map(|version| version.version)
            .max()
            .unwrap_or(0)
    }

    /// The version that encrypts. There is none while a restored one waits to be replaced.
    pub fn current(&self, now: Timestamp) -> Option<&KeyVersion> {
        self.first_active(now)
            .filter(|version| !self.is_retired(version))
    }

    /// The id of the version with this number, if exactly one has it.
    pub fn resolve(&self, number: u32) -> Result<VersionId, UnresolvedNumber> {
        let mut numbered = self
            .newest_first()
            .filter(|version| version.version == number);

        match (numbered.next(), numbered.next()) {
            (Some(version), None) => Ok(version.version_id),
            (Some(_), Some(_)) => Err(UnresolvedNumber::Ambiguous),
            (None, _) => Err(UnresolvedNumber::Unknown),
        }
    }

    /// The time of creation for a version that is made `now`. In a merged history, a slow clock
    /// must not make it look older than the versions that it replaces.
    pub fn creation_time(&self, now: Timestamp) -> Timestamp {
        let latest = self
            .newest_first()
            .filter(|_| self.is_merged)
            .map(|version| version.created_at)
            .max();

        latest
            .and_then(|latest| latest.checked_add(SignedDuration::from_nanos(1)).ok())
            .map_or(now, |after| after.max(now))
    }

    /// When a version next starts to encrypt.
    pub fn next_activation(&self, now: Timestamp) -> Option<Timestamp> {
        self.of_main_key()
            .map_while(|version| version.activates_at.filter(|&start| start > now))
            .min()
    }

    /// When the passing of time alone next changes what the key can do.
    pub fn next_change(&self, now: Timestamp) -> Option<Timestamp> {
        self.next_expiry(now)
            .into_iter()
            .chain(self.next_activation(now))
            .min()
    }

    /// When imported material next expires. Only a merged history has more than one imported
    /// version.
    pub fn next_expiry(&self, now: Timestamp) -> Option<Timestamp> {
        let candidates = if self.is_merged { usize::MAX } else { 1 };

        self.newest_first()
            .take(candidates)
            .filter_map(|version| version.import.as_ref()?.expires_at)
            .filter(|&expiry| expiry > now)
            .min()
    }

    /// Each version, newest first, with when a later one took over from it.
    pub fn with_replacement_times(
        &self,
        now: Timestamp,
    ) -> impl Iterator<Item = (&KeyVersion, Option<Timestamp>)> {
        self.newest_first()
            .scan(None, move |successor: &mut Option<Timestamp>, version| {
                let replaced_at = *successor;

                // A version whose time has yet to come has replaced nothing.
                let start = version.activates_at.unwrap_or(version.created_at);
                if start <= now {
                    *successor = Some(replaced_at.map_or(start, |later| later.min(start)));
                }

                Some((version, replaced_at))
            })
    }

    pub fn find(&self, id: VersionId) -> Option<&KeyVersion> {
        self.newest_first().find(|version| version.version_id == id)
    }

    pub fn key_ids(&self) -> BTreeSet<KeyId> {
        self.newest_first().map(|version| version.key_id).collect()
    }

    /// Numbers below the newest that have no record.
    pub fn gaps(&self) -> impl Iterator<Item = u32> {
        // Each version is paired with the number below it, and the lowest with 0.
        let lower_numbers = self
            .of_main_key()
            .skip(1)
            .map(|version| version.version)
            .chain([0]);

        self.of_main_key()
            .zip(lower_numbers)
            .filter(|(upper, lower)| {
                lower + 1 < upper.version && !self.continues_another_line(upper)
            })
            .flat_map(|(upper, lower)| {
                // The versions that Vault had trimmed were never here.
                let imported = upper
                    .shape
                    .transit
                    .and_then(|transit| transit.imported_versions);
                let first = imported.map_or(1, |versions| versions.first);
                (first.max(lower + 1)..upper.version).rev()
            })
    }

    /// Whether a number is enough to name a version. It is not after a restore of what had been
    /// lost.
    pub fn has_unique_numbers(&self) -> bool {
        !self.repeats_a_number
    }

    pub fn next_rotation(&self, schedule: Schedule) -> Option<Timestamp> {
        let made_at = self.newest()?.created_at;
        let Some(start) = schedule.count_from else {
            return made_at.checked_add(schedule.period).ok();
        };

        let period = schedule.period.as_secs();
        let periods_gone = made_at
            .duration_since(start)
            .as_secs()
            .max(0)
            .checked_div(period)?;
        start
            .checked_add(SignedDuration::from_secs(
                period.checked_mul(periods_gone + 1)?,
            ))
            .ok()
    }

    /// Why the key needs a new version, if it does. `request` is the rotation request that is in
    /// force.
    pub fn due(
        &self,
        request: Option<&str>,
        schedule: Option<Schedule>,
        now: Timestamp,
    ) -> Option<Trigger> {
        if self.versions.is_empty() {
            return Some(Trigger::Creation);
        }
        if self.needs_replacement(now) || request.is_some_and(|request| !self.has_served(request)) {
            return Some(Trigger::Request);
        }

        let schedule = schedule?;
        (self.next_rotation(schedule)? <= now).then_some(Trigger::Schedule {
            activation_delay: schedule.activation_delay,
        })
    }

    /// Whether the version that would encrypt is a restored one that a rotation has retired.
    pub fn needs_replacement(&self, now: Timestamp) -> bool {
        self.first_active(now)
            .is_some_and(|version| self.is_retired(version))
    }

    /// Whether a version has already been made for this rotation request.
    ///
    /// Going back to an earlier request does not rotate. But a request that only another line of
    /// versions has served is still open, since its purpose was to stop using whatever came before
    /// it.
    fn has_served(&self, request: &str) -> bool {
        let Some(newest) = self.newest() else {
            return false;
        };

        let serves = |version: &KeyVersion| version.rotation_request.as_deref() == Some(request);
        let came_before =
            |version: &KeyVersion| !self.is_merged && version.created_at <= newest.created_at;

        serves(newest)
            || self
                .newest_first()
                .any(|version| serves(version) && came_before(version))
    }

    /// Whether the key was rotated, in another line, after this version was made. Times count only
    /// in a merged history: within one line the numbers give the order, and a wrong clock must not
    /// change it.
    fn is_retired(&self, version: &KeyVersion) -> bool {
        let mut below = self
            .newest_first()
            .skip_while(|other| other.version_id != version.version_id);
        self.is_merged
            && below.any(|other| other.version > 1 && other.created_at > version.created_at)
    }

    /// Whether the version's number follows on from another line. A version that is made after a
    /// merge is numbered above both lines, so the numbers that it skips in its own line are not
    /// lost.
    fn continues_another_line(&self, version: &KeyVersion) -> bool {
        let others = self
            .newest_first()
            .filter(|other| lineage(other) != lineage(version));
        let mut earlier = others.filter(|other| other.created_at < version.created_at);
        earlier.any(|other| other.version + 1 == version.version)
    }

    /// The main key's newest version whose activation time has come.
    fn first_active(&self, now: Timestamp) -> Option<&KeyVersion> {
        self.of_main_key()
            .find(|version| version.activates_at.is_none_or(|start| start <= now))
    }

    /// The versions of the oldest key, newest first.
    fn of_main_key(&self) -> impl Iterator<Item = &KeyVersion> {
        let main = self.newest().map(lineage);
        self.newest_first()
            .take_while(move |version| Some(lineage(version)) == main)
    }
}

/// What the versions of one key share. The id is not enough: a `KmsKey` that has lost its records
/// and its status begins again under the same id.
fn lineage(version: &KeyVersion) -> (Timestamp, KeyId) {
    (version.key_created_at, version.key_id)
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOURLY: Schedule = Schedule {
        count_from: None,
        period: SignedDuration::from_hours(1),
        activation_delay: SignedDuration::ZERO,
    };

    fn at(seconds: i64) -> Timestamp {
        Timestamp::from_second(seconds).unwrap()
    }

    /// A key's id is also its age: key 1 was made first.
    fn version(key: u8, number: u32, created: i64) -> KeyVersion {
        KeyVersion {
            namespace: "shop".into(),
            name: "orders".into(),
            key_id: KeyId::from_bytes([key; 16]),
            arn: String::new(),
            version: number,
            version_id: VersionId::random(),
            shape: Default::default(),
            key_created_at: at(key.into()),
            created_at: at(created),
            activates_at: None,
            rotation_request: None,
            import: None,
            public_key: vec![],
            lacks: vec![],
            lock: None,
        }
    }

    #[test]
    fn a_schedule_with_a_start_keeps_its_times_whatever_else_rotates_the_key() {
        let schedule = Schedule {
            count_from: Some(at(10_000)),
            ..HOURLY
        };
        let next_after = |created| history([version(1, 1, created)]).next_rotation(schedule);

        assert_eq!(next_after(0), Some(at(13_600)));
        assert_eq!(next_after(13_599), Some(at(13_600)));
        assert_eq!(next_after(13_600), Some(at(17_200)));
        assert_eq!(next_after(21_000), Some(at(24_400)));
    }

    fn history<const N: usize>(versions: [KeyVersion; N]) -> History {
        History::new(versions.map(Arc::new).into())
    }

    #[test]
    fn each_request_rotates_once() {
        let requested = |number, request: &str| KeyVersion {
            rotation_request: Some(request.into()),
            ..version(1, number, 0)
        };
        let history = history([requested(1, "a"), requested(2, "b")]);

        assert_eq!(history.due(Some("c"), None, at(0)), Some(Trigger::Request));
        for spent in [Some("a"), Some("b"), None] {
            assert_eq!(history.due(spent, None, at(0)), None);
        }
    }

    #[test]
    fn the_period_counts_from_the_newest_version() {
        let history = history([version(1, 1, 0), version(1, 2, 100)]);

        assert_eq!(history.due(None, Some(HOURLY), at(3699)), None);
        assert!(matches!(
            history.due(None, Some(HOURLY), at(3700)),
            Some(Trigger::Schedule { .. })
        ));
    }

    #[test]
    fn a_delayed_version_encrypts_only_from_its_time() {
        let history = history([
            version(1, 1, 0),
            KeyVersion {
                activates_at: Some(at(50)),
                ..version(1, 2, 10)
            },
        ]);

        assert_eq!(history.current(at(49)).unwrap().version, 1);
        assert_eq!(history.next_activation(at(49)), Some(at(50)));

        assert_eq!(history.current(at(50)).unwrap().version, 2);
        assert_eq!(history.next_activation(at(50)), None);
    }

    #[test]
    fn a_restored_key_takes_over_from_one_made_in_the_meantime() {
        let meantime = version(2, 1, 500);
        let history = history([meantime.clone(), version(1, 1, 0)]);

        assert_eq!(
            history.current(at(600)).unwrap().key_id,
            KeyId::from_bytes([1; 16])
        );
        assert_eq!(history.find(meantime.version_id), Some(&meantime));
        assert_eq!(history.resolve(1), Err(UnresolvedNumber::Ambiguous));
        assert_eq!(history.due(None, None, at(600)), None);
    }

    #[test]
    fn a_restored_version_that_a_later_rotation_retired_is_replaced_once() {
        let same_key = [
            version(1, 1, 0),
            version(1, 2, 10),
            version(1, 3, 20),
            version(1, 2, 500),
        ];
        let two_keys = [
            version(1, 1, 0),
            version(2, 1, 400),
            version(2, 2, 450),
            version(2, 3, 500),
        ];

        for merged in [same_key, two_keys] {
            let before = history(merged.clone());
            assert_eq!(before.current(at(600)), None);
            assert_eq!(before.due(None, None, at(600)), Some(Trigger::Request));

            // The replacement counts as the newest even if the clock is behind the other versions.
            let slow_clock = at(100);
            let fresh = KeyVersion {
                created_at: before.creation_time(slow_clock),
                ..version(1, before.highest_number() + 1, 0)
            };
            let after = History::new(
                merged
                    .into_iter()
                    .chain([fresh.clone()])
                    .map(Arc::new)
                    .collect(),
            );

            assert_eq!(after.current(at(600)), Some(&fresh));
            assert_eq!(
                (after.due(None, None, at(600)), after.gaps().count()),
                (None, 0)
            );
            assert_eq!(after.resolve(4), Ok(fresh.version_id));
        }
    }

    #[test]
    fn a_key_that_began_again_under_its_id_leaves_no_gap() {
        let again = |number, created| KeyVersion {
            key_created_at: at(400),
            ..version(1, number, created)
        };
        let history = history([
            version(1, 1, 0),
            again(1, 400),
            again(2, 450),
            version(1, 3, 500),
        ]);

        assert_eq!(history.gaps().count(), 0);
        assert_eq!(history.current(at(600)).unwrap().version, 3);
    }

    #[test]
    fn a_key_is_full_well_after_thirty_years_of_daily_rotation() {
        let with_versions = |count: u32| {
            let versions = (1..=count).map(|number| Arc::new(version(1, number, 0)));
            History::new(versions.collect())
        };

        assert!(!with_versions(30 * 366).is_full());
        assert!(!with_versions(19_999).is_full());
        assert!(with_versions(20_000).is_full());
    }

    #[test]
    fn a_request_that_only_the_key_of_the_meantime_served_is_still_open() {
        let meantime = KeyVersion {
            rotation_request: Some("leak".into()),
            ..version(2, 1, 500)
        };
        let history = history([meantime, version(1, 1, 0)]);

        assert_eq!(
            history.due(Some("leak"), None, at(600)),
            Some(Trigger::Request)
        );
    }

    #[test]
    fn a_wrong_clock_does_not_reorder_one_line_of_versions() {
        let history = history([version(1, 1, 0), version(1, 2, 9000), version(1, 3, 100)]);
        assert_eq!(history.current(at(600)).unwrap().version, 3);
    }

    #[test]
    fn gaps_are_found() {
        // Version 4 of another key does not fill the main key's gap.
        let with_gaps = history([version(1, 2, 0), version(1, 5, 0), version(2, 4, 0)]);
        assert_eq!(with_gaps.gaps().collect::<Vec<_>>(), [4, 3, 1]);

        let whole = history([version(1, 1, 0), version(1, 2, 0)]);
        assert_eq!(whole.gaps().count(), 0);
    }
}
