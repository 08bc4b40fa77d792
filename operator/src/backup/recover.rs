//! Getting a backup's versions back with the recovery key, when their root is lost.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, bail, ensure};
use keyfold_core::KeyName;
use keyfold_core::formats::record::{Content, Header};
use kube::ResourceExt;

use super::{Backup, kind_of};
use crate::catalog::Catalog;
use crate::records::StoredRecord;
use crate::recovery::{Identity, Recovered};
use crate::resources::{Kind, KmsKeySpec, LOST_VERSIONS, Resource};
use crate::roots::{AllRoots, Material, Roots};

/// What the recovery key has got out of a backup.
#[derive(Default)]
pub struct Salvage {
    /// The versions and tombstones that have opened, and are from a trusted install.
    recovered: Vec<Recovered>,
    /// Each record that should have opened, and why it did not.
    pub failures: Vec<String>,
    /// The `origin: HSM` keys, which have no recovery copies.
    pub keys_left_out: BTreeSet<KeyName>,
    /// The tenant-held keys, which have none either.
    pub tenant_held_keys: BTreeSet<KeyName>,
    /// For each key, the numbers of the versions that were not recovered.
    lost_versions: BTreeMap<KeyName, BTreeSet<u32>>,
}

impl Salvage {
    /// Opens every recovery copy, and believes those from the `trusted` installs.
    ///
    /// With none named, all copies must be from one install. Counting would not tell which is the
    /// real one, since anyone can plant as many as they like.
    pub fn of(
        backup: &Backup,
        identities: &[Identity],
        trusted: &[String],
    ) -> anyhow::Result<Self> {
        let mut salvage = Self::default();

        for record in backup.records() {
            match record.claimed_header() {
                Some(header) => salvage.add(&record, &header, identities, trusted),
                None if record.why_read_only().is_some() => {
                    salvage.fail(&record, "it needs a newer release");
                }
                None => salvage.fail(&record, "its header is unreadable"),
            }
        }

        for versions in backup.missing_versions() {
            let problem = "the backup has no record of it";
            salvage.failures.push(format!("{versions}: {problem}"));
        }

        let counts = salvage.installs();
        if trusted.is_empty() && counts.len() > 1 {
            let described = counts
                .iter()
                .map(|(id, count)| format!("{id} ({count} records)"));
            bail!(
                "the recovery copies come from several installs, so some may be planted: {}. \
                 Name yours with --install; keyfold backup and keyfold doctor print its id",
                Vec::from_iter(described).join(", ")
            );
        }
        Ok(salvage)
    }

    fn add(
        &mut self,
        record: &StoredRecord,
        header: &Header,
        identities: &[Identity],
        trusted: &[String],
    ) {
        if !header.content.is_recoverable() {
            if let Content::KeyVersion(version) = &header.content {
                match version.shape.key_store {
                    Some(_) => self.tenant_held_keys.insert(version.key()),
                    None => self.keys_left_out.insert(version.key()),
                };
            }
            return;
        }

        let Some(copy) = &header.recovery else {
            return self.fail(record, "it has no recovery copy");
        };
        let recovered = match Recovered::open(copy, identities) {
            Ok(recovered) => recovered,
            Err(error) => return self.fail(record, &error.to_string()),
        };

        let install = recovered.mark.install_id();
        if !trusted.is_empty() && !trusted.contains(&install) {
            let problem = format!("it is refused, since it comes from install {install}");
            self.failures.push(format!("{}: {problem}", record.name));
        } else if recovered.content != header.content {
            self.fail(
                record,
                "its header is not what its recovery copy says, so it was edited",
            );
        } else {
            self.recovered.push(recovered);
        }
    }

    fn fail(&mut self, record: &StoredRecord, problem: &str) {
        let Some((key, number)) = record.filed_key.clone().zip(record.filed_version) else {
            return self.failures.push(format!("{}: {problem}", record.name));
        };

        self.failures.push(format!(
            "version {number} of key {key} ({}): {problem}",
            record.name
        ));
        self.lost_versions.entry(key).or_default().insert(number);
    }

    /// How many records each install has among those that were recovered.
    pub fn installs(&self) -> BTreeMap<String, usize> {
        let mut counts = BTreeMap::new();
        for recovered in &self.recovered {
            *counts.entry(recovered.mark.install_id()).or_default() += 1;
        }
        counts
    }

    /// The highest number among each key's recovered versions.
    fn newest_versions(&self) -> BTreeMap<KeyName, u32> {
        let mut newest = BTreeMap::new();
        for recovered in &self.recovered {
            if let Content::KeyVersion(version) = &recovered.content {
                let number = newest.entry(version.key()).or_default();
                *number = version.version.max(*number);
            }
        }
        newest
    }

    pub fn key_count(&self) -> usize {
        self.newest_versions().len()
    }

    pub fn version_count(&self) -> usize {
        let is_version =
            |recovered: &&Recovered| matches!(recovered.content, Content::KeyVersion(_));
        self.recovered.iter().filter(is_version).count()
    }

    /// Makes a backup of what was recovered, sealed under a new install's roots.
    ///
    /// `catalog` has that install's records, with their verdicts. What it has already is left out,
    /// so that a run which was cut short can be repeated.
    pub async fn seal_anew(
        &self,
        mut backup: Backup,
        roots: &AllRoots,
        catalog: &Catalog,
    ) -> anyhow::Result<Backup> {
        let first = self.recovered.first().context("nothing was recovered")?;
        roots
            .adopt_mark(&first.mark)
            .await
            .context("the new install's root does not work")?;

        let mut names = BTreeSet::new();
        let mut records = Vec::new();
        for recovered in &self.recovered {
            if let Some(mut record) = seal_unless_present(recovered, roots, catalog).await? {
                // Two histories of one key may have a version with the same number.
                if !names.insert(record.name.clone()) {
                    record.name = record.free_name();
                }
                records.push(record);
            }
        }

        self.fit_resources(&mut backup);

        // The new backup must open by itself, so it gets the wrapped roots too.
        let view = catalog.view();
        records.extend(
            view.records
                .wrapped_roots()
                .map(|record| record.stored.clone()),
        );
        Ok(Backup::new(backup.environments, records, backup.resources))
    }

    /// Keeps the restored `KmsKey`s from hiding what was lost.
    fn fit_resources(&self, backup: &mut Backup) {
        let newest_versions = self.newest_versions();

        backup.resources.retain_mut(|object| {
            if kind_of(object) != Some(Kind::KmsKey) {
                return true;
            }
            let meta = Resource::<KmsKeySpec>::decode(object).meta;
            let key = KeyName::new(&meta.object.namespace, &meta.object.name);
            let lost = self.lost_versions.get(&key);

            // A key with none of its versions would get new material under its old name.
            let Some(&newest) = newest_versions.get(&key) else {
                return lost.is_none()
                    && !self.keys_left_out.contains(&key)
                    && !self.tenant_held_keys.contains(&key);
            };

            // A retired version would encrypt again, unless those after it are given up.
            let later: Vec<u32> = lost
                .into_iter()
                .flatten()
                .copied()
                .filter(|&number| number > newest)
                .collect();
            if !later.is_empty() {
                let given_up = meta
                    .lost_versions
                    .into_iter()
                    .chain(later)
                    .map(|number| number.to_string());
                object
                    .annotations_mut()
                    .insert(LOST_VERSIONS.to_owned(), Vec::from_iter(given_up).join(","));
            }
            true
        });
    }
}

async fn seal_unless_present(
    recovered: &Recovered,
    roots: &AllRoots,
    catalog: &Catalog,
) -> anyhow::Result<Option<StoredRecord>> {
    let Recovered {
        environment,
        content,
        material,
        ..
    } = recovered;
    let key = content
        .key()
        .context("a recovered record belongs to no key")?;

    let present = catalog.view().records.of(&key).clone();
    let is_present = match content {
        Content::KeyVersion(_) => present
            .copies
            .iter()
            .any(|record| record.verified() == Some(content)),
        _ => present.tombstone.is_some(),
    };
    if is_present {
        return Ok(None);
    }

    ensure!(
        !roots.partitions(environment).is_empty(),
        "key {key} is in the environment {environment}, which the new install lacks; give it a config with the old install's environments"
    );
    let sealed = roots
        .seal(
            environment,
            &key.namespace,
            content.clone(),
            Material::Bytes(material.clone()),
        )
        .await
        .with_context(|| format!("cannot seal key {key} under the new root"))?;

    // The backup's own names are not used, since nothing vouches for them.
    Ok(Some(match content {
        Content::KeyVersion(version) => {
            StoredRecord::for_version(&version.key_id.to_string(), version, sealed)
        }
        _ => StoredRecord::for_tombstone(&key, sealed),
    }))
}
