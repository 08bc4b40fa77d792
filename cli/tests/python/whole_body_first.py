"""Seals and opens 1 GiB with a client that reads nothing until it has sent everything.

Usage: whole_body_first.py SOCKET AGENT_PID SCRATCH_FILE
"""

import hashlib
import os
import sys
from pathlib import Path

from unix_requests import session

MARKER = b"plaintext marker"
BLOCK = MARKER * 65536
client, agent, scratch = session(sys.argv[1]), sys.argv[2], Path(sys.argv[3])


def blocks():
    return (number.to_bytes(8, "big") + BLOCK[8:] for number in range(1024))


def check_spool():
    """Runs when all is sent and nothing is read, so the spool is at its largest."""
    metrics = session(sys.argv[1]).get("http://localhost/metrics").text
    spooled = next(int(line.split()[1]) for line in metrics.splitlines() if line.startswith("keyfold_agent_spooled"))
    assert spooled > 1000 << 20, spooled
    # The agent is not dumpable, so only root can look into its unnamed files.
    if os.geteuid() == 0:
        seen = 0
        for descriptor in Path(f"/proc/{agent}/fd").iterdir():
            if descriptor.is_file():
                with descriptor.open("rb") as file:
                    while piece := file.read(1 << 24):
                        assert MARKER not in piece
                        seen += len(piece)
        assert seen > 1000 << 20, seen


response = client.post("http://localhost/keys/orders/seal", data=blocks(), stream=True)
response.raise_for_status()
check_spool()
with scratch.open("wb") as sealed:
    sealed.writelines(response.iter_content(1 << 20))

with scratch.open("rb") as sealed:
    response = client.post("http://localhost/open", data=sealed, stream=True)
response.raise_for_status()
check_spool()
sent, received, length = hashlib.sha256(), hashlib.sha256(), 0
for block in blocks():
    sent.update(block)
for piece in response.iter_content(1 << 20):
    received.update(piece)
    length += len(piece)
assert received.digest() == sent.digest()
print(f"{length} bytes came back")
