"""Sends the same requests to the Vault at VAULT_ADDR and to Keyfold, and compares the answers."""

import sys

from transit import CIPHERS, SIGNERS, Server, b64

X = b64("x")
EXPORTABLE = {"exportable": True}

# The differences that docs/vault.md lists: Vault's status, and Keyfold's.
REFUSED = (200, 400)


class Last:
    """Stands for a field of the last answer that had it, which is each server's own."""

    def __init__(self, field):
        self.field = field


CIPHERTEXT, SIGNATURE, HMAC = Last("ciphertext"), Last("signature"), Last("hmac")


def post(path, body=None, differs=None):
    return "POST", f"transit/{path}", body, differs


def requests_for_keys():
    yield "LIST", "transit/keys", None, None
    yield "GET", "transit/keys/none", None, None
    for kind in CIPHERS + SIGNERS[:5]:
        yield post(f"keys/{kind}", {"type": kind})
        yield post(f"keys/{kind}/rotate")
        yield "GET", f"transit/keys/{kind}", None, None
    yield post("keys/hmac", {"type": "hmac", "key_size": 32})
    yield post("keys/derived", {"derived": True})
    yield post("keys/convergent", {"derived": "true", "convergent_encryption": True})
    yield post("keys/Mixed_Case")
    yield post("keys/k", {"auto_rotate_period": "720h"})
    yield post("keys/k")
    yield post("keys/bad", {"type": "des"})
    yield post("keys/bad", {"convergent_encryption": True})
    yield post("keys/none/rotate")
    yield post("keys/none/config", {"min_decryption_version": 1})
    yield post("keys/k/config", {"min_decryption_version": 9})
    yield post("keys/k/config", {"min_decryption_version": -1})
    yield post("keys/k/config", {"auto_rotate_period": 0})
    yield "LIST", "transit/keys", None, None
    yield "GET", "transit/keys?list=true", None, None
    yield "DELETE", "transit/keys/k", None, None
    yield "GET", "transit/export/encryption-key/k", None, None


def requests_for_encryption():
    for name, bound in [("k", {}), ("k", {"associated_data": X}), ("derived", {"context": X}), ("rsa-2048", {})]:
        yield post(f"encrypt/{name}", {"plaintext": X} | bound)
        yield post(f"decrypt/{name}", {"ciphertext": CIPHERTEXT} | bound)
        differs = (400, 200) if "associated_data" in bound else None
        yield post(f"rewrap/{name}", {"ciphertext": CIPHERTEXT} | bound, differs)
    yield post("encrypt/made-on-use", {"plaintext": X})
    yield post("encrypt/derived-on-use", {"plaintext": X, "context": X})
    yield post("encrypt/derived-on-use", {"plaintext": X})
    yield post("encrypt/Mixed_Case", {"plaintext": ""})
    yield post("decrypt/Mixed_Case", {"ciphertext": CIPHERTEXT})
    yield post("encrypt/k", {"plaintext": b64(bytes(500_000))})
    yield post("decrypt/k", {"ciphertext": CIPHERTEXT})
    yield "PUT", "transit/encrypt/k", {"plaintext": X, "misspelled": 1}, None
    yield post("encrypt/k", {"plaintext": X, "context": X})
    yield post("decrypt/k", {"ciphertext": CIPHERTEXT})
    yield post("decrypt/k", {"ciphertext": CIPHERTEXT, "associated_data": X})
    yield post("decrypt/derived", {"ciphertext": CIPHERTEXT, "context": X})
    yield post("decrypt/none", {"ciphertext": CIPHERTEXT})
    for body in [{}, {"plaintext": "!"}, {"plaintext": X, "key_version": 9}, {"plaintext": X, "context": "!"}]:
        yield post("encrypt/k", body)
    for ciphertext in ["", "x", "vault:v9:AAAA", "vault:v1:!", "vault:v1:AAAA", "vault:vx:AAAA"]:
        yield post("decrypt/k", {"ciphertext": ciphertext})
    yield post("encrypt/ed25519", {"plaintext": X})

    yield post("encrypt/aes128-gcm96", {"plaintext": X, "key_version": 1})
    yield post("keys/aes128-gcm96/config", {"min_decryption_version": 2})
    yield post("decrypt/aes128-gcm96", {"ciphertext": CIPHERTEXT})

    for path, body in [("plaintext/k", {}), ("wrapped/k", {"bits": 512}), ("plaintext/k", {"bits": 7}), ("x/k", {})]:
        yield post(f"datakey/{path}", body)
    yield post("datakey/plaintext/derived", {"context": X})
    yield post("datakey/plaintext/none")


def requests_for_signatures():
    for name in SIGNERS[:5]:
        for options in [{}, {"marshaling_algorithm": "jws"}, {"hash_algorithm": "sha2-512"}, {"key_version": 1}]:
            yield post(f"sign/{name}", {"input": X} | options)
            options = {name: value for name, value in options.items() if name != "key_version"}
            yield post(f"verify/{name}", {"input": X, "signature": SIGNATURE} | options)
            yield post(f"verify/{name}", {"input": b64("y"), "signature": SIGNATURE} | options)
    yield post("sign/rsa-2048/sha2-384", {"input": X, "signature_algorithm": "pkcs1v15"})
    yield post("sign/rsa-2048", {"input": X, "hash_algorithm": "md5"})
    yield post("sign/k", {"input": X})
    yield post("sign/none", {"input": X})
    yield post("sign/ed25519", {"input": "!"})
    for signature in ["", "x", "vault:v9:AAAA", "vault:v1:AAAA", "vault:v1:!"]:
        yield post("verify/ed25519", {"input": X, "signature": signature})

    for name in ["k", "hmac", "ed25519"]:
        yield post(f"hmac/{name}/sha2-384", {"input": X})
        yield post(f"verify/{name}/sha2-384", {"input": X, "hmac": HMAC})
        yield post(f"verify/{name}", {"input": X, "hmac": HMAC})
    yield post("hmac/k")
    yield post("hmac/none", {"input": X})

    for path, body in [("", {}), ("/8", {"format": "hex"}), ("/all/8", {}), ("", {"format": "x"}), ("/x", {})]:
        yield post(f"random{path}", body)


def requests_for_batches():
    def batch(*items, **fields):
        return {"batch_input": [item | {"reference": str(at)} for at, item in enumerate(items)], **fields}

    for verb, key, good, bad in [
        ("encrypt", "k", {"plaintext": X}, {"plaintext": "!"}),
        ("decrypt", "k", {"ciphertext": CIPHERTEXT}, {"ciphertext": "x"}),
        ("rewrap", "k", {"ciphertext": CIPHERTEXT}, {"ciphertext": "x"}),
        ("sign", "ed25519", {"input": X}, {"input": "!"}),
        ("verify", "ed25519", {"input": X, "signature": SIGNATURE}, {"input": X, "signature": "x"}),
        ("hmac", "k", {"input": X}, {"input": "!"}),
        ("verify", "k", {"input": X, "hmac": HMAC}, {"input": X, "hmac": "x"}),
    ]:
        for body in [batch(good, good), batch(good, bad), batch(bad), batch()]:
            yield post(f"{verb}/{key}", body)
    yield post("encrypt/k", batch({"plaintext": X}, {"plaintext": "!"}, partial_failure_response_code=207))


def requests_that_differ():
    yield post("keys/exportable", EXPORTABLE, REFUSED)
    yield post("keys/derived-signer", {"type": "ed25519", "derived": True}, REFUSED)
    yield post("keys/hourly", {"auto_rotate_period": "1h"}, REFUSED)
    yield post("keys/k/config", {"deletion_allowed": True}, REFUSED)
    yield post("keys/aes256-gcm96/config", {"min_encryption_version": 2}, REFUSED)
    yield post("hmac/k/sha3-256", {"input": X}, REFUSED)
    yield post("sign/rsa-2048/sha1", {"input": X}, REFUSED)
    yield post("encrypt/rsa-2048", {"plaintext": X, "padding_scheme": "pkcs1v15"}, REFUSED)
    yield post("encrypt/k", {"plaintext": b64(bytes(2 << 20))}, (500, 400))
    yield post("random/2000", None, REFUSED)
    yield post("encrypt/k", "{", (500, 400))
    yield post("hash", {"input": X}, (200, 404))


def requests_of_a_session():
    yield "POST", "auth/token/revoke-accessor-of-nobody", None, None
    yield post("nothing/k")


def filled(value, seen):
    match value:
        case Last():
            return seen[value.field]
        case dict():
            return {name: filled(inner, seen) for name, inner in value.items()}
        case list():
            return [filled(inner, seen) for inner in value]
    return value


def shape(value, path=""):
    """Each leaf by its path. Texts and times differ, but flags, small numbers and names must not."""
    field = path.rstrip("/0123456789").rpartition("/")[2]

    match value:
        case list() if field in ("errors", "warnings"):
            yield path, bool(value)
        case dict() | list():
            for name, inner in value.items() if isinstance(value, dict) else enumerate(value):
                yield from shape(inner, f"{path}/{name}")
        case str() if field not in ("reference", "type", "name", "keys", "mount_type"):
            yield path, value[:9] if value.startswith("vault:") else "text" if value else ""
        case int() if value > 10**9:
            yield path, "time"
        case _:
            yield path, value


def ask(server, seen, method, path, body):
    status, answer = server.call(method, path, filled(body, seen))

    data = (answer or {}).get("data") or {}
    for result in [data, *data.get("batch_results", [])]:
        seen.update({field: text for field, text in result.items() if str(text).startswith("vault:")})
    return status, set(shape(answer))


def main():
    vault, keyfold = Server("VAULT_ADDR"), Server("KEYFOLD_ADDR")
    vault.call("DELETE", "sys/mounts/transit")
    vault.call("POST", "sys/mounts/transit", {"type": "transit"})

    groups = [requests_for_keys, requests_for_encryption, requests_for_signatures, requests_for_batches]
    requests = [request for group in [*groups, requests_that_differ, requests_of_a_session] for request in group()]

    seen = ({}, {})
    wrong = 0
    for method, path, body, differs in requests:
        theirs, ours = (
            ask(server, own, method, path, body) for server, own in zip((vault, keyfold), seen, strict=True)
        )
        if (theirs[0], ours[0]) != differs if differs else theirs != ours:
            print(method, path, str(body)[:200], file=sys.stderr)
            print("  Vault  ", theirs[0], theirs[1] - ours[1], file=sys.stderr)
            print("  Keyfold", ours[0], ours[1] - theirs[1], file=sys.stderr)
            wrong += 1

    print(f"{len(requests)} requests, of which {wrong} differ in a way that is not listed")
    sys.exit(wrong > 0)


main()
