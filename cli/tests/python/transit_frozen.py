"""Usage: transit_frozen.py SAMPLES.json...  Checks each file against the key of its name."""

import json
import sys
from pathlib import Path

from transit import Server, check_samples

for path in map(Path, sys.argv[1:]):
    check_samples(Server("KEYFOLD_ADDR"), path.stem, json.loads(path.read_text()))
    print(path.stem)
