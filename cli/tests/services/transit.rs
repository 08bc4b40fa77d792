//! The transit endpoint beside a real Vault, and under Vault's own command.

use keyfold_testkit::server::installed;
use keyfold_testkit::transit::Endpoint;
use keyfold_testkit::vault::Vault;
use keyfold_testkit::{assert_contains, documented_commands, granted_key, run, shell};

use crate::KEYFOLD;

fn run_beside_vault(script: &str) -> String {
    let (vault, keyfold) = (Vault::start(), Endpoint::start(KEYFOLD, ""));
    run(
        keyfold.script(script).env("VAULT_ADDR", &vault.address),
        b"",
    )
    .expect_success()
}

#[track_caller]
fn with_vaults_command(keyfold: &Endpoint, address: &str, script: &str) -> String {
    let tools = installed("");
    let settings = format!(
        "export HOME=$PWD PATH={}:$PATH VAULT_ADDR={address} VAULT_TOKEN=root NO_PROXY=127.0.0.1",
        tools.display()
    );
    shell(
        &keyfold.dev,
        &format!("set -o pipefail; {settings}\n{script}"),
    )
    .expect_success()
}

#[test]
fn it_answers_as_vault_does_but_for_the_listed_differences() {
    assert_contains(
        &run_beside_vault("transit_differences.py"),
        "of which 0 differ",
    );
}

#[test]
fn every_type_of_key_comes_over_with_its_versions() {
    run_beside_vault("transit_imports.py");
}

#[test]
fn the_vault_command_works_unchanged() {
    let keyfold = Endpoint::start(KEYFOLD, "");

    let printed = with_vaults_command(
        &keyfold,
        &keyfold.url,
        "{
           vault status
           vault login -no-print root
           vault token lookup
           vault secrets enable transit
           vault write -f transit/keys/orders
           old=$(vault write -field ciphertext transit/encrypt/orders plaintext=aGVsbG8=)
           vault write -f transit/keys/orders/rotate
           new=$(vault write -field ciphertext transit/rewrap/orders ciphertext=$old)
           vault write transit/keys/orders/config min_decryption_version=2
           if vault write transit/decrypt/orders ciphertext=$old; then exit 1; fi
         } >&2
         vault list -format json transit/keys | tr -d ' \\n'
         vault read -field latest_version transit/keys/orders
         vault write -field plaintext transit/decrypt/orders ciphertext=$new",
    );
    assert_eq!(printed, r#"["orders"]2aGVsbG8="#);
}

#[test]
fn the_guide_moves_a_key_and_a_ciphertext_that_stays_behind() {
    let (vault, keyfold) = (
        Vault::start(),
        Endpoint::start(KEYFOLD, &granted_key("invoices", "")),
    );
    let steps = |heading| documented_commands("docs/vault.md", heading);

    let printed = with_vaults_command(
        &keyfold,
        &vault.address,
        &format!(
            "kept=$(vault write -field ciphertext transit/encrypt/orders plaintext=aGVsbG8=)
             old=$(vault write -field ciphertext transit/encrypt/invoices plaintext=aGVsbG8=)
             {{\n{}}} >&2
             VAULT_ADDR={} vault write -field plaintext transit/decrypt/orders ciphertext=$kept
             {{\n{}}} | keyfold decrypt",
            steps("## Move a key"),
            keyfold.url,
            steps("## A key that Vault will not export"),
        ),
    );
    assert_eq!(printed, "aGVsbG8=hello");
}
