"""JSON calls to the socket in KEYFOLD_SOCKET, with bytes as base64."""

import base64
import http.client
import json
import os
import socket


def call(method, path, **fields):
    connection = http.client.HTTPConnection("localhost")
    connection.sock = socket.socket(socket.AF_UNIX)
    connection.sock.connect(os.environ["KEYFOLD_SOCKET"])
    connection.request(method, path, json.dumps(fields, default=lambda value: base64.b64encode(value).decode()))
    answer = json.load(connection.getresponse())
    connection.close()
    binary = {"signature", "ciphertext", "plaintext", "shared_secret", "public_key"}
    return {name: base64.b64decode(value) if name in binary else value for name, value in answer.items()}
