"""What the last release offered, as scripts/record_interface.py found it."""

import json
from pathlib import Path

_INTERFACE = json.loads(Path(__file__).with_name("released.json").read_text("utf-8"))

COMMANDS = _INTERFACE["commands"]
STUDY_KEYS = _INTERFACE["study_keys"]
FUNCTIONS = _INTERFACE["functions"]
