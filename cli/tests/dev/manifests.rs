//! Manifests with mistakes.

use std::fs;

use keyfold_testkit::{Dev, assert_contains, becomes, granted_key, manifest};

use crate::KEYFOLD;

#[test]
fn each_mistake_is_named_and_stops_nothing_else() {
    let mistakes = [
        (
            manifest("KmsKey", "a", "keySpec: AES_512"),
            "spec.keySpec: unknown variant `AES_512`",
        ),
        (
            manifest("KmsKey", "b", "minDecryptVersion: 99999999999"),
            "spec.minDecryptVersion: invalid value",
        ),
        (
            manifest("KmsKey", "c", "descripton: x"),
            "unknown field `descripton`",
        ),
        (
            manifest("KmsKey", "Upper", ""),
            "metadata.name: give a lower-case DNS name",
        ),
        (
            manifest("KMSKey", "d", ""),
            "is not one of [KmsKey, KeyGrant, RotationPolicy, RootRotation, KeyStore]",
        ),
        (
            manifest("KmsKey", "e", "").replace("/v1", "/v2"),
            "Keyfold's is kms.keyfold.dev/v1",
        ),
        (
            manifest("KeyGrant", "f", "key: orders, operations: [Encrypt]"),
            "missing field `grantee`",
        ),
        (
            manifest("RotationPolicy", "g", "keys: [orders], period: 1y"),
            "is not a whole number and one of d, h, m or s",
        ),
        (
            manifest("RotationPolicy", "h", "keys: [orders], period: 59s"),
            "must be from 1m to 2560d",
        ),
        (
            manifest("RotationPolicy", "i", "keys: [ordres]"),
            "there is no KmsKey ordres",
        ),
    ];

    let mut dev = Dev::new(KEYFOLD);
    let mistaken: String = mistakes.iter().map(|(text, _)| text.as_str()).collect();
    dev.apply(&(mistaken + &granted_key("orders", "")));
    fs::write(
        dev.path("manifests/broken.yaml"),
        "kind: KmsKey\nspec: [unclosed\n",
    )
    .unwrap();
    dev.start(&[]);

    for (_, cause) in mistakes {
        dev.await_log(cause);
    }
    assert_contains(&dev.log(), "broken.yaml");
    assert_contains(&dev.log(), "line 3");

    // The one sound key is served, and no other has been made.
    dev.encrypt("orders", "x").expect_ok();
    assert_eq!(dev.records().len(), 1);
}

#[test]
fn a_file_saved_with_a_syntax_error_keeps_its_last_good_objects() {
    let dev = Dev::with(KEYFOLD, &granted_key("orders", ""));

    dev.apply("{unclosed");
    dev.await_log("the file is not applied");
    dev.encrypt("orders", "x").expect_ok();

    fs::remove_file(dev.path("manifests/all.yaml")).unwrap();
    becomes("NotFoundException", || dev.encrypt("orders", "x").code());
}

#[test]
fn a_list_and_other_kinds_are_understood() {
    let items = granted_key("orders", "").replace("---\n", "- ");
    let list =
        format!("apiVersion: v1\nkind: List\nitems:\n{items}- {{apiVersion: v1, kind: Pod}}\n");

    let dev = Dev::with(KEYFOLD, &list);

    dev.encrypt("orders", "x").expect_ok();
    assert!(!dev.log().contains("ERROR"));
}

#[test]
fn an_immutable_field_cannot_be_changed_by_an_edit() {
    let dev = Dev::with(KEYFOLD, &granted_key("orders", ""));
    let encrypted = dev.encrypt("orders", "x").expect_ok();

    dev.apply(&granted_key(
        "orders",
        "partitionBy: [tenant], rotationRequest: now",
    ));
    dev.await_log("ImmutableFieldChanged");

    // The rotation that the same edit asks for has not happened either.
    dev.decrypt(&encrypted).expect_ok();
    assert_eq!(dev.records().len(), 1);
}
