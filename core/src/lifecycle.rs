//! What a key's stored versions add up to, and when another is due.

use std::collections::BTreeSet;
use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};

use crate::ids::{KeyId, VersionId};
use crate::record::KeyVersion;

/// The verified versions under one namespace and name.
///
/// They normally share a key id. If a `KmsKey` is restored before its records, a second key is made in the meantime:
/// then the older key encrypts and rotates, and both decrypt.
#[derive(Clone, Debug, Default)]
pub struct History {
    /// The oldest key's versions come last, in order.
    versions: Vec<Arc<KeyVersion>>,
    repeats_a_number: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Schedule {
    pub period: SignedDuration,
    pub activation_delay: SignedDuration,
}

/// Why a key gets a new version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trigger {
    Creation,
    Request,
    Schedule { activation_delay: SignedDuration },
}

impl History {
    pub fn new(mut versions: Vec<Arc<KeyVersion>>) -> Self {
        versions
            .sort_by_key(|v| (std::cmp::Reverse((v.key_created_at, v.key_id)), v.version, v.created_at, v.version_id));
        let numbers: BTreeSet<u32> = versions.iter().map(|version| version.version).collect();
        Self { repeats_a_number: numbers.len() < versions.len(), versions }
    }

    pub fn newest_first(&self) -> impl Iterator<Item = &KeyVersion> {
        self.versions.iter().rev().map(Arc::as_ref)
    }

    pub fn newest(&self) -> Option<&KeyVersion> {
        self.newest_first().next()
    }

    /// The version that encrypts.
    pub fn current(&self, now: Timestamp) -> Option<&KeyVersion> {
        self.of_main_key().find(|version| version.activates_at.is_none_or(|start| start <= now))
    }

    /// When a version next starts to encrypt.
    pub fn next_activation(&self, now: Timestamp) -> Option<Timestamp> {
        self.of_main_key().map_while(|version| version.activates_at.filter(|&start| start > now)).min()
    }

    /// When the passing of time alone next changes what the key can do.
    pub fn next_change(&self, now: Timestamp) -> Option<Timestamp> {
        let expiry =
            self.newest().and_then(|version| version.import.as_ref()?.expires_at).filter(|&expiry| expiry > now);
        expiry.into_iter().chain(self.next_activation(now)).min()
    }

    /// Each version, newest first, with when a later one took over from it.
    pub fn with_replacement_times(&self, now: Timestamp) -> impl Iterator<Item = (&KeyVersion, Option<Timestamp>)> {
        self.newest_first().scan(None, move |successor: &mut Option<Timestamp>, version| {
            let replaced_at = *successor;
            let start = Some(version.activates_at.unwrap_or(version.created_at)).filter(|&start| start <= now);
            *successor = start.into_iter().chain(replaced_at).min();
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
        let numbers = || self.of_main_key().map(|version| version.version);
        numbers().zip(numbers().skip(1).chain([0])).flat_map(|(upper, lower)| (lower + 1..upper).rev())
    }

    /// Whether a number is enough to name a version. It is not after a restore of what had been lost.
    pub fn has_unique_numbers(&self) -> bool {
        !self.repeats_a_number
    }

    pub fn next_rotation(&self, schedule: Schedule) -> Option<Timestamp> {
        self.newest()?.created_at.checked_add(schedule.period).ok()
    }

    /// A request is spent once any record remembers it, so going back to an earlier value does not rotate.
    pub fn due(&self, request: Option<&str>, schedule: Option<Schedule>, now: Timestamp) -> Option<Trigger> {
        if self.versions.is_empty() {
            return Some(Trigger::Creation);
        }
        if request.is_some() && !self.newest_first().any(|version| version.rotation_request.as_deref() == request) {
            return Some(Trigger::Request);
        }
        let schedule = schedule?;
        (self.next_rotation(schedule)? <= now)
            .then_some(Trigger::Schedule { activation_delay: schedule.activation_delay })
    }

    fn of_main_key(&self) -> impl Iterator<Item = &KeyVersion> {
        let main = self.newest().map(|version| version.key_id);
        self.newest_first().take_while(move |version| Some(version.key_id) == main)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOURLY: Schedule = Schedule { period: SignedDuration::from_hours(1), activation_delay: SignedDuration::ZERO };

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
        }
    }

    fn history<const N: usize>(versions: [KeyVersion; N]) -> History {
        History::new(versions.map(Arc::new).into())
    }

    #[test]
    fn each_request_rotates_once() {
        let requested =
            |number, request: &str| KeyVersion { rotation_request: Some(request.into()), ..version(1, number, 0) };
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
        assert!(matches!(history.due(None, Some(HOURLY), at(3700)), Some(Trigger::Schedule { .. })));
    }

    #[test]
    fn a_delayed_version_encrypts_only_from_its_time() {
        let history = history([version(1, 1, 0), KeyVersion { activates_at: Some(at(50)), ..version(1, 2, 10) }]);
        assert_eq!(history.current(at(49)).unwrap().version, 1);
        assert_eq!(history.next_activation(at(49)), Some(at(50)));
        assert_eq!(history.current(at(50)).unwrap().version, 2);
        assert_eq!(history.next_activation(at(50)), None);
    }

    #[test]
    fn a_restored_key_takes_over_from_one_made_in_the_meantime() {
        let meantime = version(2, 3, 500);
        let history = history([meantime.clone(), version(1, 1, 0)]);
        assert_eq!(history.current(at(600)).unwrap().key_id, KeyId::from_bytes([1; 16]));
        assert_eq!(history.find(meantime.version_id), Some(&meantime));
    }

    #[test]
    fn gaps_are_found() {
        assert_eq!(
            history([version(1, 2, 0), version(1, 5, 0), version(2, 4, 0)]).gaps().collect::<Vec<_>>(),
            [4, 3, 1]
        );
        assert_eq!(history([version(1, 1, 0), version(1, 2, 0)]).gaps().count(), 0);
    }
}
