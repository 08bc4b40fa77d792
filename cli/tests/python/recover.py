"""Opens a ciphertext or an envelope with nothing but docs/formats.md and the key version's material.

Usage: recover.py MATERIAL_HEX CONTEXT_JSON [PARTITION_NAME...] <data >plaintext
"""

import hmac
import io
import json
import struct
import sys

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.kbkdf import KBKDFHMAC, CounterLocation, Mode


def kdf(key, label, context=b""):
    location = CounterLocation.BeforeFixed
    return KBKDFHMAC(hashes.SHA256(), Mode.CounterMode, 32, 4, 4, location, label.encode(), context, None).derive(key)


def encode(context):
    pairs = sorted((name.encode(), value.encode()) for name, value in context.items())
    return struct.pack(">I", len(pairs)) + b"".join(struct.pack(">I", len(s)) + s for pair in pairs for s in pair)


def decrypt(ciphertext, material, context, partition_by):
    assert ciphertext[:2] == b"\x01\x01"
    key = kdf(material, "keyfold-encrypt", ciphertext[2:34])
    for name in partition_by:
        key = kdf(key, "keyfold-partition", context[name].encode())
    key = kdf(key, "keyfold-msg", ciphertext[34:66])
    return AESGCM(key).decrypt(bytes(12), ciphertext[66:], ciphertext[:66] + encode(context))


def open_envelope(envelope, *key):
    stream = io.BytesIO(envelope)
    assert stream.read(5) == b"KFEV\x01"
    wrapped = [stream.read(struct.unpack(">H", stream.read(2))[0]) for _ in range(stream.read(1)[0])]
    data_key = decrypt(wrapped[0], *key)
    header = envelope[: stream.tell()]
    assert stream.read(32) == hmac.digest(kdf(data_key, "keyfold-header"), header, "sha256")
    assert stream.read(32) == kdf(data_key, "keyfold-commit")
    cipher, plaintext, last = AESGCM(kdf(data_key, "keyfold-body")), [], False
    while not last:
        chunk = stream.read(65552)
        last = len(chunk) < 65552
        plaintext.append(cipher.decrypt(len(plaintext).to_bytes(11, "big") + bytes([last]), chunk, None))
    return b"".join(plaintext)


data = sys.stdin.buffer.read()
reader = open_envelope if data.startswith(b"KFEV") else decrypt
sys.stdout.buffer.write(reader(data, bytes.fromhex(sys.argv[1]), json.loads(sys.argv[2]), sys.argv[3:]))
