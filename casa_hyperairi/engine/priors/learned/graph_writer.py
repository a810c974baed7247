"""Writing an ONNX model. The `onnx` package takes as long to import as a small image to make."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Attribute: TypeAlias = int | str | list[int]

_IR_VERSION, _OPSET = 8, 17
_FLOAT, _INT64 = 1, 7


class GraphWriter:
    """Collects nodes, whose methods return the name of their result. Numbers are onnx.proto's."""

    def __init__(self) -> None:
        self._entries: list[bytes] = []

    def input(self, name: str, *shape: int | str) -> str:
        """Declare a single-precision input. A size that is a name may vary."""
        sizes = b"".join(_field(1, _field(1 + isinstance(n, str), n)) for n in shape)
        self._entries.append(_field(11, _declared(name, _field(2, sizes))))
        return name

    def node(self, kind: str, *inputs: str | NDArray[Any] | float, **options: Attribute) -> str:
        """Add an operator. Inputs that are not names are constants."""
        names = [each if isinstance(each, str) else self._constant(each) for each in inputs]
        name = f"{kind}{len(self._entries)}"
        parts = [*(_field(1, each) for each in names), _field(2, name), _field(4, kind)]
        parts += [_field(5, _attribute(*pair)) for pair in options.items()]
        self._entries.append(_field(1, b"".join(parts)))
        return name

    def model(self, output: str) -> bytes:
        graph = b"".join([*self._entries, _field(2, "graph"), _field(12, _declared(output))])
        return _field(1, _IR_VERSION) + _field(7, graph) + _field(8, _field(2, _OPSET))

    def _constant(self, value: NDArray[Any] | float) -> str:
        name, whole = f"constant{len(self._entries)}", np.asarray(value).dtype.kind == "i"
        array = np.asarray(value, "<i8" if whole else "<f4")
        parts = [*(_field(1, n) for n in array.shape), _field(2, _INT64 if whole else _FLOAT)]
        parts += [_field(8, name), _field(9, array.tobytes())]
        self._entries.append(_field(5, b"".join(parts)))
        return name


def _declared(name: str, shape: bytes = b"") -> bytes:
    return _field(1, name) + _field(2, _field(1, _field(1, _FLOAT) + shape))


def _attribute(name: str, value: Attribute) -> bytes:
    if isinstance(value, list):
        return _field(1, name) + b"".join(_field(8, n) for n in value) + _field(20, 7)
    number, kind = (4, 3) if isinstance(value, str) else (3, 2)
    return _field(1, name) + _field(number, value) + _field(20, kind)


def _field(number: int, value: int | str | bytes) -> bytes:
    """Encode one field of a protocol buffer. Whole numbers must not be negative."""
    if isinstance(value, int):
        return _varint(number << 3) + _varint(value)
    data = value.encode() if isinstance(value, str) else value
    return _varint(number << 3 | 2) + _varint(len(data)) + data


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _varint(value >> 7)
