"""Uses each type of key in the Vault at VAULT_ADDR, imports it, and uses it in Keyfold.

Each key's backup and samples are left in the current folder.
"""

import hashlib
import json
from pathlib import Path

from transit import CIPHERS, SIGNERS, Server, b64, check_samples, keyfold

VAULT = Server("VAULT_ADDR")
KEYFOLD = Server("KEYFOLD_ADDR")
MESSAGE = b64("a message")


def kinds():
    for cipher in CIPHERS:
        yield cipher, {"type": cipher}
        yield f"{cipher}-derived", {"type": cipher, "derived": True}
        yield f"{cipher}-convergent", {"type": cipher, "derived": True, "convergent_encryption": True}
    for signer in SIGNERS:
        yield signer, {"type": signer}
    yield "hmac", {"type": "hmac", "key_size": 48}


def uses(options):
    """Each use of such a key: its verb, its fields, and whether it always gives the same answer."""
    kind = options["type"]
    yield "hmac", {"input": MESSAGE}, True
    yield "hmac", {"input": MESSAGE, "algorithm": "sha2-512"}, True

    if kind in CIPHERS:
        context = {"context": b64("tenant")} if options.get("derived") else {}
        for more in ({}, {"associated_data": b64("row 7")}):
            yield "encrypt", {"plaintext": MESSAGE} | context | more, "convergent_encryption" in options
    if kind in SIGNERS:
        yield "sign", {"input": MESSAGE}, kind == "ed25519"
        yield "sign", {"input": MESSAGE, "marshaling_algorithm": "jws"}, kind == "ed25519"
    if kind.startswith(("rsa", "ecdsa")):
        yield "sign", {"input": MESSAGE, "hash_algorithm": "sha2-384"}, False
        yield "sign", {"input": b64(hashlib.sha512().digest()), "hash_algorithm": "sha2-512", "prehashed": True}, False
    if kind.startswith("rsa"):
        yield "sign", {"input": MESSAGE, "signature_algorithm": "pkcs1v15"}, True
        yield "encrypt", {"plaintext": MESSAGE}, False


def samples_from(server, name, options, version):
    return [
        {"verb": verb, "request": fields, "version": version, "repeats": repeats}
        | {"made": server.data(f"{verb}/{name}", **fields)}
        for verb, fields, repeats in uses(options)
    ]


def make(name, options):
    VAULT.data(f"keys/{name}", exportable=True, allow_plaintext_backup=True, **options)
    samples = samples_from(VAULT, name, options, 1)
    for version in (2, 3):
        VAULT.data(f"keys/{name}/rotate")
        samples += samples_from(VAULT, name, options, version)
    return samples


def bring_over(name):
    Path(f"{name}.backup").write_text(VAULT.data(f"backup/{name}", "GET")["backup"] + "\n")
    return keyfold("import", name, "--from-vault", f"{name}.backup")


def check_each_type():
    for name, options in kinds():
        samples = make(name, options)
        Path(f"{name}.json").write_text(json.dumps(samples) + "\n")
        imported = bring_over(name)
        assert imported.returncode == 0, imported.stderr
        check_samples(KEYFOLD, name, samples)

        # While callers move, Vault must be able to read what Keyfold writes.
        check_samples(VAULT, name, samples_from(KEYFOLD, name, options, 3))

        assert KEYFOLD.data(f"keys/{name}/rotate")["latest_version"] == 4
        check_samples(KEYFOLD, name, samples + samples_from(KEYFOLD, name, options, 4))


def check_disabled_and_trimmed_versions():
    samples = make("trimmed", {"type": CIPHERS[0]})
    VAULT.data("keys/trimmed/config", min_decryption_version=3, min_encryption_version=3)
    VAULT.data("keys/trimmed/trim", min_available_version=2)
    imported = bring_over("trimmed")
    assert "min_encryption_version is not carried over" in imported.stderr, imported.stderr

    def status_of(version):
        made = next(each["made"] for each in samples if (each["version"], each["verb"]) == (version, "encrypt"))
        return KEYFOLD.call("POST", "transit/decrypt/trimmed", {"ciphertext": made["ciphertext"]})[0]

    assert [status_of(version) for version in (1, 2, 3)] == [400, 400, 200]
    KEYFOLD.data("keys/trimmed/config", min_decryption_version=1)
    assert [status_of(version) for version in (1, 2, 3)] == [400, 200, 200]


def check_a_derived_signing_key_is_refused():
    VAULT.data("keys/derived-signer", type="ed25519", derived=True, exportable=True, allow_plaintext_backup=True)
    assert "a derived signing key" in bring_over("derived-signer").stderr


check_each_type()
check_disabled_and_trimmed_versions()
check_a_derived_signing_key_is_refused()
