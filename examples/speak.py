"""Speaks one message of `mavevents notify --exec "python3 examples/speak.py"`. Arguments are passed to espeak-ng."""

import json
import subprocess
import sys

change = json.load(sys.stdin)
text = f"{change['drone_id']}: {change['message']}" if change["drone_id"] else change["message"]
# The text can come from a vehicle. espeak-ng reads phonemes between double brackets, and commands after U+0001.
plain_text = "".join(character if character.isprintable() and character != "[" else " " for character in text)
sys.exit(subprocess.run(["espeak-ng", "--stdin", *sys.argv[1:]], input=plain_text.encode()).returncode)
