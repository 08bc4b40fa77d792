//! What keeps a large install cheap: versions that are opened on demand, and checkpoints that share
//! a signature.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures::future::join_all;
use keyfold_core::formats::audit::{ChainSecret, Checkpoint};
use keyfold_core::{KeyName, Principal};
use keyfold_operator::catalog::Catalog;
use keyfold_proto::v1;
use keyfold_testkit::in_memory::{
    KEYS_IN_A_NAMESPACE, MemoryStore, engine, key_service, lease, list_into, make_install,
};

fn run(test: impl Future<Output = ()>) {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap()
        .block_on(test);
}

/// The keys of the caller's namespace that have yet to be checked, from the end of the backlog.
fn unchecked_keys(catalog: &Catalog, caller: &Principal) -> Vec<(KeyName, String)> {
    let view = catalog.view();
    let versions = view
        .records
        .unchecked()
        .filter_map(|record| record.version.as_deref());
    let own = versions.filter(|version| version.namespace == caller.namespace);

    let mut keys = Vec::from_iter(own.map(|version| (version.key(), version.key_id.to_string())));
    keys.reverse();
    keys
}

#[test]
fn a_replica_serves_before_it_has_checked_every_version_and_trusts_none_unchecked() {
    let install = make_install(5 * KEYS_IN_A_NAMESPACE).unwrap();
    let store = Arc::<MemoryStore>::default();
    let catalog = store.catalog.clone();
    list_into(&catalog, install.path()).unwrap();

    let waiting = unchecked_keys(&catalog, &"team-1:api".parse().unwrap());
    let [(by_name, _), (_, by_id), (edited, _), ..] = &waiting[..] else {
        panic!("{waiting:?}");
    };
    let mut record = catalog.view().records.of(edited).doubtful[0].stored.clone();
    record.sealed.seal[20] ^= 1;
    catalog.put_record(record);
    catalog.defer_checks();

    run(async {
        let mut client = key_service(&engine(install.path(), store).unwrap())
            .await
            .unwrap();
        assert!(catalog.view().records.unchecked().count() > 2 * KEYS_IN_A_NAMESPACE);

        for key in [&by_name.name, by_id] {
            assert!(
                !lease(&mut client, key).await.unwrap().subkeys.is_empty(),
                "{key}"
            );
        }
        assert!(
            lease(&mut client, &edited.name)
                .await
                .unwrap()
                .subkeys
                .is_empty()
        );

        let page = v1::ListKeysRequest {
            limit: Some(KEYS_IN_A_NAMESPACE as u32),
            ..Default::default()
        };
        assert_eq!(
            client
                .list_keys(page)
                .await
                .unwrap()
                .into_inner()
                .keys
                .len(),
            KEYS_IN_A_NAMESPACE - 1
        );

        catalog
            .wait_until(|view| view.records.has_checked_all())
            .await;
        assert!(!catalog.view().records.has_backlog());
    });
}

#[test]
fn checkpoints_share_a_signature_unless_their_sidecar_is_older_and_no_proof_fits_another() {
    let install = make_install(1).unwrap();
    let store = Arc::<MemoryStore>::default();
    list_into(&store.catalog, install.path()).unwrap();

    run(async {
        let client = key_service(&engine(install.path(), store).unwrap())
            .await
            .unwrap();
        let ask = async |takes_proof| {
            let secret = ChainSecret::random();
            let request = v1::CheckpointRequest {
                chain: secret.chain_id().to_string(),
                seq: 7,
                hash: vec![1; 32],
                chain_secret: secret.0.expose().to_vec(),
                takes_proof,
            };
            let answer = client
                .clone()
                .checkpoint(request)
                .await
                .unwrap()
                .into_inner();
            serde_json::from_str::<Checkpoint>(&answer.checkpoint_json).unwrap()
        };

        let (new, old) = tokio::join!(
            join_all([true; 41].map(&ask)),
            join_all([false; 3].map(&ask))
        );
        assert!(new.iter().chain(&old).all(Checkpoint::is_signed));
        assert!(old.iter().all(|checkpoint| checkpoint.proof.is_none()));
        assert!(BTreeSet::from_iter(new.iter().map(|checkpoint| &checkpoint.signature)).len() < 10);

        let leaf = new
            .iter()
            .find(|checkpoint| checkpoint.proof.is_some())
            .unwrap();
        let edits: [fn(&mut Checkpoint); 7] = [
            |edited| edited.head.seq += 1,
            |edited| edited.caller.push('x'),
            |edited| edited.proof = None,
            |edited| edited.proof.as_mut().unwrap().index ^= 1,
            |edited| edited.proof.as_mut().unwrap().size = u64::MAX,
            |edited| edited.proof.as_mut().unwrap().root[0] ^= 1,
            |edited| edited.proof.as_mut().unwrap().path.push(0),
        ];
        for edit in edits {
            let mut edited = leaf.clone();
            edit(&mut edited);
            assert!(!edited.is_signed(), "{edited:?}");
        }
    });
}
