"""Loops over vectors of floats, written in Python and compiled by LLVM for this processor.

numba, which is built on the same llvmlite, takes ten times as long to load.
"""

import ctypes
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from functools import cache, partialmethod
from typing import Any, TypeVar

import numpy as np
from llvmlite import binding, ir
from numpy.typing import NDArray

LANES = 16
"""Floats in a vector. LLVM divides one among as many registers as it needs."""
WHOLE_VECTORS = bool(binding.get_host_cpu_features().get("avx512f"))
"""This processor holds a vector in one register, and has 32 of those."""

_INTEGER, _FLOAT = ir.IntType(64), ir.FloatType()
_VECTOR = ir.VectorType(_FLOAT, LANES)


@dataclass(frozen=True)
class Value:
    """An integer, a condition or a vector, in the code being written."""

    builder: Any
    raw: Any

    def _with(self, instruction: str, other: "Value | int") -> "Value":
        return Value(self.builder, getattr(self.builder, instruction)(self.raw, _raw(other)))

    def __add__(self, other: "Value | int") -> "Value":
        return self._with("fadd" if self.raw.type == _VECTOR else "add", other)

    __mul__, __floordiv__ = partialmethod(_with, "mul"), partialmethod(_with, "udiv")
    __mod__, __and__ = partialmethod(_with, "urem"), partialmethod(_with, "and_")

    def __lt__(self, other: "Value | int") -> "Value":
        """A negative integer counts as higher than all others."""
        compare = "fcmp_ordered" if self.raw.type == _VECTOR else "icmp_unsigned"
        return Value(self.builder, getattr(self.builder, compare)("<", self.raw, _raw(other)))

    def choose(self, if_true: "_Chosen", if_false: "_Chosen") -> "_Chosen":
        chosen = self.builder.select(self.raw, if_true.raw, if_false.raw)
        return type(if_true)(self.builder, chosen)

    def plus_product(self, first: "Value", second: "Value") -> "Value":
        """In one instruction, where the processor has one."""
        module, name = self.builder.module, f"llvm.fmuladd.v{LANES}f32"
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        function = module.globals.get(name) or ir.Function(module, kind, name)
        return Value(self.builder, self.builder.call(function, [first.raw, second.raw, self.raw]))


@dataclass(frozen=True)
class Floats:
    """An address. Adding moves it by floats, and indexing gives the vector that starts there."""

    builder: Any
    raw: Any

    def __add__(self, offset: Value | int) -> "Floats":
        return Floats(self.builder, self.builder.gep(self.raw, [_raw(offset)]))

    def __getitem__(self, offset: Value | int) -> Value:
        return Value(self.builder, self.builder.load(self._vector(offset), align=4))

    def __setitem__(self, offset: Value | int, vector: Value) -> None:
        self.builder.store(vector.raw, self._vector(offset), align=4)

    def spread(self, offset: Value | int) -> Value:
        """Return the vector that has one float in every lane."""
        one, empty = self.builder.load((self + offset).raw), _VECTOR(ir.Undefined)
        lanes = ir.VectorType(ir.IntType(32), LANES)(None)
        first = self.builder.insert_element(empty, one, _raw(0))
        return Value(self.builder, self.builder.shuffle_vector(first, empty, lanes))

    def _vector(self, offset: Value | int) -> Any:
        return self.builder.bitcast((self + offset).raw, _VECTOR.as_pointer())


_Chosen = TypeVar("_Chosen", Value, Floats)


def _raw(value: Value | int) -> Any:
    return value.raw if isinstance(value, Value) else _INTEGER(value)


@dataclass(frozen=True)
class Kernel(ABC):
    """A function. The fields of a subclass are its arguments, each `Floats` or an integer."""

    builder: Any

    @abstractmethod
    def write(self) -> None:
        """Write its body."""

    def integer(self, number: int) -> Value:
        return Value(self.builder, _INTEGER(number))

    def vector(self, number: float) -> Value:
        return Value(self.builder, _VECTOR([float(number)] * LANES))

    def room(self, *shape: int) -> Floats:
        """Return an empty array on the stack."""
        entry = ir.IRBuilder()
        entry.position_at_start(self.builder.function.entry_basic_block)
        array = entry.alloca(_FLOAT, math.prod(shape))
        array.align = 4 * LANES
        return Floats(self.builder, array)

    def loop(self, count: Value | int) -> Iterator[Value]:
        """Yield the index once. What is written meanwhile runs `count` times, and at least once."""
        builder, before = self.builder, self.builder.block
        builder.branch(body := builder.append_basic_block())
        builder.position_at_end(body)
        yield (index := Value(builder, builder.phi(_INTEGER)))
        following = index + 1
        index.raw.add_incoming(_raw(0), before)
        index.raw.add_incoming(following.raw, builder.block)
        builder.cbranch((following < count).raw, body, after := builder.append_basic_block())
        builder.position_at_end(after)

    def fold(
        self, count: Value, step: Callable[[Value, list[Value]], list[Value]], start: list[Value]
    ) -> list[Value]:
        """Loop with vectors that stay in registers: `step(index, vectors)` gives the next ones."""
        before = self.builder.block
        for index in self.loop(count):
            carried = [Value(self.builder, self.builder.phi(_VECTOR)) for _ in start]
            following = step(index, carried)
            for vector, first, later in zip(carried, start, following, strict=True):
                vector.raw.add_incoming(first.raw, before)
                vector.raw.add_incoming(later.raw, self.builder.block)
        return following


@cache
def compiled(kernel: type[Kernel]) -> Callable[..., None]:
    """Return it as a function of addresses and integers, which runs without the GIL."""
    kinds: list[Any] = [field.type for field in fields(kernel)[1:]]
    types = [_FLOAT.as_pointer() if kind is Floats else _INTEGER for kind in kinds]
    function = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), types), "kernel")
    builder = ir.IRBuilder(function.append_basic_block())
    given = (kind(builder, raw) for kind, raw in zip(kinds, function.args, strict=True))
    kernel(builder, *given).write()
    builder.ret_void()
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_default_triple().create_target_machine(
        binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten(), jit=True
    )
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(function.module)), machine)
    engine.finalize_object()
    passed = (ctypes.c_void_p if kind is Floats else ctypes.c_int64 for kind in kinds)
    native = ctypes.CFUNCTYPE(None, *passed)(engine.get_function_address(function.name))
    engine.detach()  # Its code is to last as long as the process.
    return native


def address(array: NDArray[np.float32]) -> int:
    """ctypes refuses an array that is not contiguous."""
    assert array.dtype == np.float32
    return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
