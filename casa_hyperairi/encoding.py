"""Values as JSON, which is how they pass between ranks and into checkpoints."""

import json
from typing import Any

import numpy as np


def encode(value: Any) -> bytes:
    """Return `value` as one line of JSON. NumPy's numbers and arrays become Python's."""
    return json.dumps(value, default=_plain).encode()


def _plain(value: object) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"A {type(value).__name__} cannot be sent to another rank or stored as JSON.")
