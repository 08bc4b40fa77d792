"""What the tests of the transit endpoint share. KEYFOLD_ADDR is its URL, and KEYFOLD the program."""

import base64
import http.client
import json
import os
import subprocess
from urllib.parse import urlsplit

CIPHERS = ["aes256-gcm96", "aes128-gcm96", "chacha20-poly1305"]
SIGNERS = ["ed25519", "ecdsa-p256", "ecdsa-p384", "ecdsa-p521", "rsa-2048", "rsa-3072", "rsa-4096"]


def b64(data):
    return base64.b64encode(data.encode() if isinstance(data, str) else data).decode()


class Server:
    def __init__(self, variable):
        self.url = os.environ[variable]

    def call(self, method, path, body=None, headers=None):
        """Returns the status, and the body as JSON if there is one."""
        connection = http.client.HTTPConnection(urlsplit(self.url).netloc)
        text = body if isinstance(body, str | None) else json.dumps(body)
        connection.request(method, f"/v1/{path}", text, {"X-Vault-Token": "root"} | (headers or {}))

        response = connection.getresponse()
        answer = response.read()
        connection.close()
        return response.status, json.loads(answer) if answer else None

    def data(self, path, method="POST", **fields):
        status, answer = self.call(method, f"transit/{path}", fields)
        assert status == 200, (path, fields, answer)
        return answer["data"]


def keyfold(*arguments, text=""):
    return subprocess.run([os.environ["KEYFOLD"], *arguments], input=text, capture_output=True, text=True, check=False)


def check_samples(server, name, samples):
    """Opens or verifies what `transit_imports.py` had Vault make with a key."""
    for sample in samples:
        fields = sample["request"]
        made = sample["made"]

        if "ciphertext" in made:
            bound = {field: value for field, value in fields.items() if field != "plaintext"}
            opened = server.data(f"decrypt/{name}", ciphertext=made["ciphertext"], **bound)
            assert opened["plaintext"] == fields["plaintext"], (name, sample)
        else:
            proof = {field: made[field] for field in ("signature", "hmac") if field in made}
            assert server.data(f"verify/{name}", **fields, **proof)["valid"], (name, sample)
            forged = fields | {"input": b64(b"?" * len(base64.b64decode(fields["input"])))}
            assert not server.data(f"verify/{name}", **forged, **proof)["valid"], (name, sample)

        if sample["repeats"]:
            again = server.data(f"{sample['verb']}/{name}", key_version=sample["version"], **fields)
            assert again == made, (name, sample, again)
