"""Writing expressions as LLVM instructions, each in the outermost loop that it can stand in."""

import math
import struct
from collections.abc import Callable
from enum import IntEnum
from functools import cache
from typing import NamedTuple

from dwimaps.compiler import series
from dwimaps.compiler.expression import Expression, Routine, in_order, where
from dwimaps.compiler.layout import LANES, Layout
from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError

_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul"}
_INTRINSICS = ("sqrt", "sin", "cos")
# Finite, so that exp(p log 0), whose value is 0, has derivatives of 0 rather than of 0 × ∞.
_LOG_OF_INFINITY = 1e100
_LARGEST_ARGUMENT = 1e307


class Level(IntEnum):
    """How often a value changes. Only VOLUME values are vectors."""

    VOXEL = 0
    GROUP = 1
    VOLUME = 2


class Value(NamedTuple):
    name: str
    level: Level


@cache
def type_at(level: Level, scalar: str = "double") -> str:
    return f"<{LANES} x {scalar}>" if level == Level.VOLUME else scalar


def symbol(routine: Routine) -> str:
    return f"{routine.function.__module__}.{routine.function.__name__}"


class Emitter:
    """Collects the instructions of each level, and the tables and routines that they use."""

    def __init__(self, layout: Layout) -> None:
        self.code: dict[Level, list[str]] = {level: [] for level in Level}
        self.tables: dict[Level, list[Array]] = {Level.GROUP: [], Level.VOLUME: []}
        self.declarations: dict[str, None] = {}
        self.routines: dict[Routine, None] = {}
        self._layout = layout
        self._values: dict[Expression, Value] = {}
        self._results: dict[tuple[str, tuple[Value, ...]], Value] = {}
        self._table_values: dict[bytes, Value] = {}
        self._instructions: dict[str, Value] = {}
        self._spread: dict[Value, str] = {}

    def emit(self, output: Expression) -> Value:
        """Write what `output` needs that has not been written."""
        for node in in_order([output], known=self._values):
            self._values[node] = self._emit_node(node)
        return self._values[output]

    def operand(self, value: Value, level: Level) -> str:
        """The value's name, spread over a vector where `level` needs one."""
        if level == value.level or level < Level.VOLUME:
            return value.name
        if value not in self._spread:
            self._spread[value] = self._broadcast(value)
        return self._spread[value]

    def _broadcast(self, value: Value) -> str:
        vector, lanes = type_at(Level.VOLUME), type_at(Level.VOLUME, "i32")
        first = self._write(
            value.level, f"insertelement {vector} poison, double {value.name}, i32 0"
        )
        spread = f"shufflevector {vector} {first.name}, {vector} poison, {lanes} zeroinitializer"
        return self._write(value.level, spread).name

    def _write(self, level: Level, instruction: str) -> Value:
        """Append an instruction, unless the very same one stands already."""
        if instruction not in self._instructions:
            value = self._instructions[instruction] = Value(f"%v{len(self._instructions)}", level)
            self.code[level].append(f"{value.name} = {instruction}")
        return self._instructions[instruction]

    def _load(self, level: Level, pointer: str, offset: int) -> Value:
        address = self._write(level, f"getelementptr double, ptr {pointer}, i64 {offset}")
        return self._write(level, f"load {type_at(level)}, ptr {address.name}, align 8")

    def _emit_node(self, node: Expression) -> Value:
        arguments = [self._values[argument] for argument in node.arguments]
        match node.operation:
            case "number":
                return Value(_literal(node.detail), Level.VOXEL)
            case "state":
                return self._load(Level.VOXEL, "%state", node.detail)
            case "samples":
                return self._load(Level.VOLUME, "%block_samples", node.detail * LANES)
            case "table":
                return self._table(node.detail)
            case "call":
                return self._call(node.detail, arguments)
            case "result":
                return self._load(arguments[0].level, arguments[0].name, node.detail)
        # Derivatives repeat many operations, as nodes of their own.
        key = node.operation, tuple(arguments)
        if key not in self._results:
            self._results[key] = self._emit_operation(node, arguments)
        return self._results[key]

    def _emit_operation(self, node: Expression, arguments: list[Value]) -> Value:
        if node.operation in _EXPANSIONS:
            return self.emit(_EXPANSIONS[node.operation](*node.arguments))
        level = max([argument.level for argument in arguments])
        operands = [self.operand(argument, level) for argument in arguments]
        if name := _ARITHMETIC.get(node.operation):
            return self._write(level, f"{name} contract {type_at(level)} {', '.join(operands)}")
        return self._operate(node.operation, level, *operands)

    def _operate(self, operation: str, level: Level, *operands: str) -> Value:
        real, whole, flag = (type_at(level, scalar) for scalar in ("double", "i64", "i1"))
        first = operands[0]

        def write(instruction: str) -> str:
            return self._write(level, instruction).name

        def constant(value: float) -> str:
            return self.operand(Value(_literal(value), Level.VOXEL), level)

        if operation in _INTRINSICS:
            name = f"@llvm.{operation}.{f'v{LANES}' if level == Level.VOLUME else ''}f64"
            self.declarations[f"declare {real} {name}({real})"] = None
            last = f"call {real} {name}({real} {first})"
        elif operation == "negate":
            last = f"fneg {real} {first}"
        elif operation == "invert":
            last = f"fdiv {real} {constant(1)}, {first}"
        elif operation == "less":
            test = write(f"fcmp olt {real} {first}, {operands[1]}")
            last = f"uitofp {flag} {test} to {real}"
        elif operation == "choose_if_less":
            test = write(f"fcmp olt {real} {first}, {operands[1]}")
            last = f"select {flag} {test}, {real} {operands[2]}, {real} {operands[3]}"
        elif operation == "low_bits_as_exponent":
            bits = write(f"bitcast {real} {first} to {whole}")
            last = f"bitcast {whole} {write(f'shl {whole} {bits}, {_shift(level)}')} to {real}"
        else:  # exponent_as_low_bits
            bits = write(f"bitcast {real} {first} to {whole}")
            exponent = write(f"lshr {whole} {bits}, {_shift(level)}")
            base = write(f"bitcast {real} {constant(2.0**52)} to {whole}")
            last = f"bitcast {whole} {write(f'or {whole} {exponent}, {base}')} to {real}"
        return self._write(level, last)

    def _table(self, values: Array) -> Value:
        if values.shape != self._layout.slots.shape:
            raise InputError(
                f"A formula mixed in an array of shape {values.shape}. Each array must hold one "
                f"value for each of the {len(self._layout.slots)} volumes."
            )
        key = values.tobytes()
        if key not in self._table_values:
            level = Level.GROUP if self._layout.is_even_in_groups(values) else Level.VOLUME
            index = len(self.tables[level])
            self.tables[level].append(values)
            place = ("%header", 1 + index) if level == Level.GROUP else ("%columns", index * LANES)
            self._table_values[key] = self._load(level, *place)
        return self._table_values[key]

    def _call(self, routine: Routine, arguments: list[Value]) -> Value:
        level = max(argument.level for argument in arguments)
        assert level < Level.VOLUME, "a routine's inputs may not vary within a timing"
        self.routines[routine] = None
        self.declarations[f'declare void @"{symbol(routine)}"(ptr, ptr)'] = None
        # The comment makes each call's buffers its own.
        unique = f"; call {len(self._instructions)}"
        size = routine.results * (1 + routine.differentiable)
        inputs = self._write(Level.VOXEL, f"alloca [{len(arguments)} x double] {unique} in").name
        outputs = self._write(Level.VOXEL, f"alloca [{size} x double] {unique} out").name
        for index, argument in enumerate(arguments):
            address = self._write(level, f"getelementptr double, ptr {inputs}, i64 {index}")
            self.code[level].append(f"store double {argument.name}, ptr {address.name}")
        self.code[level].append(f'call void @"{symbol(routine)}"(ptr {inputs}, ptr {outputs})')
        return Value(outputs, level)


def _literal(value: float) -> str:
    return "0x" + struct.pack(">d", value).hex()


def _shift(level: Level) -> str:
    return f"<{', '.join(['i64 52'] * LANES)}>" if level == Level.VOLUME else "52"


def _two_to_the(whole: Expression) -> Expression:
    return Expression("low_bits_as_exponent", whole + series.EXPONENT_SHIFTER)


def _exp(x: Expression) -> Expression:
    limit = series.LARGEST_EXPONENT
    x = where(x < -limit, -limit, x)
    x = where(x > limit, limit, x)
    # The shifter leaves no bits for a fraction, so adding it also rounds.
    shifted = x * (1 / series.LOG_2) + series.EXPONENT_SHIFTER
    remainder = x - (shifted - series.EXPONENT_SHIFTER) * series.LOG_2
    return series.exp_near_zero(remainder) * Expression("low_bits_as_exponent", shifted)


def _log_of_positive(x: Expression) -> Expression:
    twos = Expression("exponent_as_low_bits", x * math.sqrt(2)) - series.EXPONENT_SHIFTER
    return twos * series.LOG_2 + series.log_near_one(x * _two_to_the(-twos))


def _log(x: Expression) -> Expression:
    usual = where(x > _LARGEST_ARGUMENT, _LOG_OF_INFINITY, _log_of_positive(x))
    # A NaN fails both tests, and stays one through the difference.
    return where(x > 0, usual, where(x < 0, math.nan, x - _LOG_OF_INFINITY))


def _where(condition: Expression, if_true: Expression, if_false: Expression) -> Expression:
    compared = condition.arguments if condition.operation == "less" else (0, condition * condition)
    return Expression("choose_if_less", *compared, if_true, if_false)


_EXPANSIONS: dict[str, Callable[..., Expression]] = {
    "exp": _exp,
    "log": _log,
    "log_of_positive": _log_of_positive,
    "where": _where,
}
