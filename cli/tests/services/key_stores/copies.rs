//! What the platform keeps of a tenant-held key, and what it takes to open that.

use std::fs;

use keyfold_core::SecretBytes;
use keyfold_core::formats::lock::unlock;
use keyfold_core::formats::record::Content;
use keyfold_operator::config::Config;
use keyfold_operator::offline::Offline;
use keyfold_operator::records::StoredRecord;
use keyfold_operator::roots::Roots;
use keyfold_testkit::mirror::{Install, await_mirror};
use keyfold_testkit::tenant::{Tenant, await_store};
use keyfold_testkit::vault::Vault;
use keyfold_testkit::wrapped::{key_file, protected_by, read_json};
use keyfold_testkit::{ALL_OPERATIONS, assert_contains, from_base64, grant, leaks, project_file};
use serde_json::json;

use super::moves::locks;
use super::*;

const MATERIAL: &[u8; 32] = b"the tenant's thirty-two bytes!!!";

fn with_short_leases(mut config: Value) -> Value {
    config["leaseTime"] = shortest_leases()["leaseTime"].clone();
    config
}

/// What the root alone gets out of each version's record.
fn opened_by_root(install: &Install, dev: &Dev) -> Vec<(Content, SecretBytes)> {
    let read = |path: &std::path::PathBuf| {
        StoredRecord::from_secret(serde_json::from_value(read_json(path)).unwrap())
    };
    let roots = Vec::from_iter(keyfold_testkit::wrapped::root_records(dev).iter().map(read));
    let config = Config::parse(install.config_without_mirror().to_string().as_bytes()).unwrap();

    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let offline = Offline::read_only(&config, Vec::new(), roots).await;
        let mut opened = Vec::new();
        for record in dev.records().iter().map(read) {
            let content = record.claimed_header().unwrap().content;
            if matches!(content, Content::KeyVersion(_)) {
                opened.push((content, offline.roots.open(&record.sealed).await.unwrap()));
            }
        }
        opened
    })
}

#[test]
fn it_takes_both_the_tenants_key_and_the_root() {
    let vault = Vault::start();
    let acme = Tenant::new(&vault, "acme");
    let install = Install::in_folder(KEYFOLD);
    let keys = granted_key("orders", "keyStore: acme, origin: EXTERNAL") + &granted_key("ours", "");
    let manifests = acme.manifests() + &keys;

    let mut dev = install.site(&manifests);
    shell(&dev, "keyfold recovery init -o key").expect_success();
    let mut config = with_short_leases(install.config(json!({})));
    config["recovery"] =
        json!({"recipients": [fs::read_to_string(dev.path("key/recipient")).unwrap()]});
    start(&mut dev, config);
    becomes(Some(0), || {
        dev.keyfold(&["import", "orders"], MATERIAL).code
    });
    let [theirs, ours] = ["orders", "ours"].map(|key| encrypted(&dev, key));
    await_mirror(&dev);
    shell(&dev, "keyfold backup --data data -o backup.json").expect_success();
    let doctor = keyfold_testkit::tokens::doctor(&dev, &[]);
    assert_contains(
        &String::from_utf8_lossy(&doctor.stdout),
        "default:orders is tenant-held",
    );
    dev.stop();

    // The root opens the record, and finds material that only the tenant's answer unlocks.
    let secrets = [MATERIAL.to_vec(), acme.token.clone().into_bytes()];
    let (version, locked) = opened_by_root(&install, &dev)
        .into_iter()
        .find_map(|(content, bytes)| match content {
            Content::KeyVersion(version) if version.name == "orders" => Some((version, bytes)),
            _ => None,
        })
        .unwrap();
    assert_eq!(leaks::find(locked.expose(), &secrets), None);

    let asked: Value = serde_json::from_str(
        acme.proxy
            .bodies()
            .iter()
            .rfind(|body| body.contains("ciphertext"))
            .unwrap(),
    )
    .unwrap();
    let answer = from_base64(&vault.post("transit/decrypt/acme", asked)["data"]["plaintext"]);
    let lock_key = keyfold_core::SecretKey::from_slice(&answer[..32]).unwrap();
    assert_eq!(
        unlock(&lock_key, version.reference(), &locked)
            .unwrap()
            .expose(),
        MATERIAL
    );

    // Nothing that is stored has the material, the lock key or the token.
    let secrets = [&secrets[..], &[lock_key.expose().to_vec()]].concat();
    let mut stored = Vec::from_iter(install.objects("").into_values());
    stored.extend(
        ["backup.json", "log", "audit", "data/stores/acme.json"]
            .map(|file| fs::read(dev.path(file)).unwrap()),
    );
    stored.push(serde_json::to_vec(&dev.headers()).unwrap());
    assert_eq!(leaks::find(&stored.concat(), &secrets), None);

    // With the tenant's key and another root, the recovery key brings back only the platform's key.
    let backup = dev.path("backup.json").display().to_string();
    let mut rootless = install.site(&manifests.replace("EXTERNAL", "EXTERNAL, description: again"));
    let recover = format!(
        "keyfold recovery restore {backup} --identity {} --data data",
        dev.path("key/identity").display()
    );
    assert_contains(
        &shell(&rootless, &recover).expect_success(),
        "default:orders is tenant-held",
    );
    rootless.start(&[]);
    assert_opens(&rootless, &ours);
    assert_ne!(rootless.decrypt(&theirs).code(), "ok");

    let mut stranger = install.site(&manifests);
    keyfold_testkit::tokens::configure(&stranger, &protected_by(&[&key_file(&stranger, "file")]));
    if stranger.try_start(
        &["--config", "config.json", "--backup", &backup],
        |command| command.spawn().unwrap(),
    ) {
        assert_ne!(stranger.decrypt(&theirs).code(), "ok");
    }

    // With the root, the mirror and a backup each serve for as long as the tenant has its key.
    let grants = grant("orders", ALL_OPERATIONS) + &grant("ours", ALL_OPERATIONS);
    let mut sites = [install.url.as_str(), &backup].map(|source| {
        let mut site = install.site(&(acme.secret() + &grants));
        site.keyfold(&["restore", source, "--data", "data"], b"")
            .expect_success();
        start(
            &mut site,
            with_short_leases(install.config_without_mirror()),
        );
        assert_opens(&site, &theirs);
        site
    });
    acme.destroy_key("acme");
    for site in &mut sites {
        keyfold_testkit::tokens::restart(site, with_short_leases(install.config_without_mirror()));
        site.decrypt(&theirs).assert_error(REFUSED, "KeyStore acme");
        assert_opens(site, &ours);
    }
}

#[test]
fn a_follower_obeys_the_tenant_and_takes_moved_locks_from_the_mirror() {
    let vault = Vault::start();
    let acme = Tenant::new(&vault, "acme");
    let install = Install::in_folder(KEYFOLD);
    let key = acme.secret() + &held_key("orders", "acme");
    let [leader, follower] = [json!({}), json!({"follow": true})].map(|mirror| {
        let mut site = install.site(&(key.clone() + &acme.store("acme")));
        start(&mut site, with_short_leases(install.config(mirror)));
        await_code(&site, "orders", "ok");
        site
    });
    let ciphertext = encrypted(&leader, "orders");
    assert_opens(&follower, &ciphertext);
    await_mirror(&leader);
    assert_eq!(install.resources("KeyStore"), ["acme"]);
    shell(&leader, "keyfold backup --data data -o before.json").expect_success();

    acme.revoke();
    await_code(&follower, "orders", REFUSED);
    acme.allow();

    vault.post("transit/keys/acme-new", json!({}));
    leader.apply(&(key.clone() + &acme.store("acme-new")));
    becomes("acme-new", || locks(&follower)[0].0.clone());
    await_store(&follower, "acme", "NotMoved");
    follower.apply(&(key + &acme.store("acme-new")));
    await_store(&follower, "acme", "Answering");
    acme.destroy_key("acme");

    // An earlier backup does not bring the old lock back.
    let mut leader = leader;
    leader.stop();
    shell(&leader, "keyfold restore before.json --data data").expect_success();
    assert_eq!(locks(&leader).len(), 1);
    leader.start(&["--config", "config.json"]);
    assert_opens(&leader, &ciphertext);
    assert_opens(&follower, &ciphertext);
}

/// The sample stands for users' data, and is never regenerated.
#[test]
fn a_record_of_format_2_opens() {
    let mut dev = Dev::new(KEYFOLD);
    let sample = project_file("cli/tests/frozen/tenant-held-2");
    shell(&dev, &format!("cp -R {}/. .", sample.display())).expect_success();

    // The lock names the address that the Vault had then, so this also finds a key that has moved house.
    let vault = Vault::start();
    let acme = Tenant::new(&vault, "acme");
    let backup = fs::read_to_string(dev.path("transit-key")).unwrap();
    vault.post(
        "transit/restore/acme",
        json!({"backup": backup.trim(), "force": true}),
    );

    dev.apply(&(acme.manifests() + &grant("orders", ALL_OPERATIONS)));
    keyfold_testkit::tokens::configure(&dev, &protected_by(&[&key_file(&dev, "root")]));
    dev.start(&["--config", "config.json", "--backup", "backup.json"]);
    let ciphertext = base64(fs::read(dev.path("orders.ciphertext")).unwrap());
    assert_opens(&dev, &json!({"ciphertext": ciphertext}));
}
