"""Reads a key set, tokens and their algorithm as JSON, and prints each token's subject."""

import json
import sys

import jwt

given = json.load(sys.stdin)
keys = jwt.PyJWKSet.from_dict(given["jwks"])

for token in given["tokens"]:
    key = keys[jwt.get_unverified_header(token)["kid"]]
    print(jwt.decode(token, key.key, algorithms=[given["algorithm"]], audience="shop")["sub"])
