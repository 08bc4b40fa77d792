"""Checks ML-DSA against dilithium-py, ML-KEM against kyber-py, and each JWK against the key's DER."""

import base64
import hashlib
import os

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding
from cryptography.hazmat.primitives.serialization import load_der_public_key, load_pem_public_key
from dilithium_py import ml_dsa
from kyber_py import ml_kem

from agent import call

MESSAGE = b"a message"


def unpadded(text):
    return base64.urlsafe_b64decode(text + "==")


def create(spec, origin="KMS"):
    name = f"{spec}-{origin}".lower().replace("_", "-")
    assert call("POST", "/keys", name=name, key_spec=spec, origin=origin)["key_spec"] == spec
    return f"/keys/{name}"


def public_key(key):
    answer = call("GET", f"{key}/public-key")
    bare = unpadded(answer["jwk"]["pub"])
    assert answer["public_key"].endswith(bare) and answer["jwk"]["alg"] == answer["key_spec"].replace("_", "-")
    return bare


def seed_as_pkcs8(arcs, seed):
    size = len(seed)
    return (
        bytes(
            [0x30, size + 20, 2, 1, 0, 0x30, 11, 6, 9, 0x60, 0x86, 0x48, 1, 0x65, 3, 4, *arcs, 4, size + 2, 0x80, size]
        )
        + seed
    )


def imported(spec, arcs, seed):
    key = create(spec, "EXTERNAL")
    parameters = call("POST", f"{key}/import-parameters", wrapping_key_spec="RSA_2048")
    oaep = padding.OAEP(padding.MGF1(hashes.SHA256()), hashes.SHA256(), None)
    wrapped = load_der_public_key(parameters["public_key"]).encrypt(seed_as_pkcs8(arcs, seed), oaep)
    assert (
        call("POST", f"{key}/import", import_token=parameters["import_token"], wrapped_material=wrapped)["state"]
        == "ENABLED"
    )
    return key


for arc, size in enumerate(["44", "65", "87"], 17):
    theirs, key = getattr(ml_dsa, f"ML_DSA_{size}"), create(f"ML_DSA_{size}")
    public = public_key(key)
    mu = hashlib.shake_256(hashlib.shake_256(public).digest(64) + b"\0\0" + MESSAGE).digest(64)
    for fields in [{"message": MESSAGE}, {"message": mu, "message_type": "EXTERNAL_MU"}]:
        signature = call("POST", f"{key}/sign", **fields)["signature"]
        assert theirs.verify(public, MESSAGE, signature) and not theirs.verify(public, b"another", signature)
        assert call("POST", f"{key}/verify", signature=signature, **fields)["valid"]
    seed = os.urandom(32)
    (public, private), key = theirs.key_derive(seed), imported(f"ML_DSA_{size}", [3, arc], seed)
    assert public_key(key) == public
    signature = theirs.sign(private, MESSAGE)
    assert call("POST", f"{key}/verify", message=MESSAGE, signature=signature)["valid"]
    assert call("POST", f"{key}/verify", message=b"x", signature=signature)["code"] == "KMSInvalidSignatureException"

for arc, size in enumerate(["512", "768", "1024"], 1):
    theirs, key = getattr(ml_kem, f"ML_KEM_{size}"), create(f"ML_KEM_{size}")
    secret, ciphertext = theirs.encaps(public_key(key))
    call("POST", f"{key}/rotate")
    assert call("POST", f"{key}/decapsulate", ciphertext=ciphertext, version=1)["shared_secret"] == secret
    assert call("POST", f"{key}/decapsulate", ciphertext=ciphertext[1:])["code"] == "InvalidCiphertextException"
    seed = os.urandom(64)
    (public, private), key = theirs.key_derive(seed), imported(f"ML_KEM_{size}", [4, arc], seed)
    ours = call("POST", f"{key}/encapsulate")
    assert public_key(key) == public and theirs.decaps(private, ours["ciphertext"]) == ours["shared_secret"]

for spec, fields in [("RSA_2048", "ne"), ("ECC_P521", "xy"), ("ECC_SECG_P256K1", "xy"), ("ED25519", "")]:
    answer = call("GET", f"{create(spec)}/public-key")
    loaded = load_der_public_key(answer["public_key"])
    assert loaded == load_pem_public_key(answer["pem"].encode())
    for field in fields:
        assert int.from_bytes(unpadded(answer["jwk"][field])) == getattr(loaded.public_numbers(), field)
    assert fields or unpadded(answer["jwk"]["x"]) == loaded.public_bytes_raw()

print("checked")
