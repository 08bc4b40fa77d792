//! sops, with a file that it encrypted in a real Vault.

use keyfold_testkit::transit::Endpoint;
use keyfold_testkit::vault::Vault;
use serde_json::json;

use crate::{KEYFOLD, with_tools};

#[test]
fn sops_opens_a_file_from_vault_and_makes_new_ones() {
    let (vault, keyfold) = (Vault::start(), Endpoint::start(KEYFOLD, ""));
    vault.post(
        "transit/keys/secrets",
        json!({"exportable": true, "allow_plaintext_backup": true}),
    );
    let variables = [
        ("VAULT_TOKEN", "root"),
        ("VAULT_ADDR", &vault.address),
        ("NEW", &keyfold.url),
    ];

    // A file of sops has the server's address in it, outside what its MAC covers.
    let decrypted = with_tools(
        &keyfold.dev,
        &variables,
        "echo 'password: hunter2' >plain.yaml
         sops encrypt --hc-vault-transit $VAULT_ADDR/v1/transit/keys/secrets plain.yaml >old.yaml
         vault read transit/backup/secrets | keyfold import secrets --from-vault /dev/stdin >&2
         vault secrets disable transit >&2

         sed -i \"s|$VAULT_ADDR|$NEW|\" old.yaml
         sops encrypt --hc-vault-transit $NEW/v1/transit/keys/secrets plain.yaml >new.yaml
         sops decrypt old.yaml; sops decrypt new.yaml",
    );
    assert_eq!(decrypted, "password: hunter2\n".repeat(2));
}
