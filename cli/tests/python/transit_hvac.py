"""hvac as an application uses it, from the login on."""

import os

import hvac
from transit import b64

client = hvac.Client(url=os.environ["KEYFOLD_ADDR"])
client.session.trust_env = False
client.auth.kubernetes.login(role="app", jwt="a-secret-token")
assert client.is_authenticated()
assert client.sys.is_initialized() and not client.sys.is_sealed()
client.auth.token.renew_self()
client.auth.approle.login(role_id="app", secret_id="a-secret-token")
client.sys.enable_secrets_engine("transit", path="team/crypto")

transit = client.secrets.transit
mount = {"mount_point": "team/crypto"}
transit.create_key("orders", **mount)
ciphertext = transit.encrypt_data("orders", b64("hello"), **mount)["data"]["ciphertext"]

transit.rotate_key("orders", **mount)
rewrapped = transit.rewrap_data("orders", ciphertext, **mount)["data"]["ciphertext"]
transit.update_key_configuration("orders", min_decryption_version=2, **mount)
assert rewrapped.startswith("vault:v2:")
assert transit.decrypt_data("orders", rewrapped, **mount)["data"]["plaintext"] == b64("hello")
assert transit.list_keys(**mount)["data"]["keys"] == ["orders"]

data_key = transit.generate_data_key("orders", "plaintext", **mount)["data"]
assert transit.decrypt_data("orders", data_key["ciphertext"])["data"]["plaintext"] == data_key["plaintext"]
assert len(transit.generate_random_bytes(8, output_format="hex")["data"]["random_bytes"]) == 16

mac = transit.generate_hmac("orders", b64("hello"))["data"]["hmac"]
assert transit.verify_signed_data("orders", b64("hello"), hmac=mac)["data"]["valid"]

transit.create_key("releases", key_type="ecdsa-p256")
signature = transit.sign_data("releases", b64("hello"))["data"]["signature"]
assert transit.verify_signed_data("releases", b64("hello"), signature=signature)["data"]["valid"]
assert "PUBLIC KEY" in transit.read_key("releases")["data"]["keys"]["1"]["public_key"]

for error, call in [
    (hvac.exceptions.InvalidRequest, lambda: transit.decrypt_data("orders", ciphertext)),
    (hvac.exceptions.InvalidRequest, lambda: transit.export_key("orders", "encryption-key")),
    (hvac.exceptions.InvalidPath, lambda: transit.read_key("none")),
    (hvac.exceptions.Forbidden, lambda: transit.decrypt_data("other:orders", rewrapped)),
]:
    try:
        call()
    except error:
        continue
    raise AssertionError(f"no {error}")
