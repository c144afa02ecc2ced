"""A short name for a value, which is the same on every host and in every release."""

import hashlib
import json
from typing import Any


def digest(value: Any) -> str:
    """Of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:24]
