"""A kernel: one function that evaluates expressions over all the volumes of one voxel.

Its C signature is `void kernel(double *state, double *samples, double *table, double *out)`.
`samples` has the shape (blocks, SAMPLE_ROWS, LANES), and `table` comes from `Layout.pack`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dwimaps.compiler.emitter import Emitter, Level, type_at
from dwimaps.compiler.expression import Expression, Routine
from dwimaps.compiler.layout import LANES, Layout
from dwimaps.core.arrays import Array

SAMPLE_ROWS = 3

_VECTOR = type_at(Level.VOLUME)
_ADD_LANES = f"@llvm.vector.reduce.fadd.v{LANES}f64"

_TEMPLATE = """
{declarations}
define void @kernel(ptr noalias %state, ptr noalias %samples, ptr noalias %table, ptr noalias %out)
    nounwind "min-legal-vector-width"="512" {{
voxel:
{voxel_code}
br label %group

group:
%header = phi ptr [%table, %voxel], [%next_columns, %group_end]
%first_block = phi i64 [0, %voxel], [%next_block, %group_end]
{group_sums}
%count = load double, ptr %header
%blocks = fptosi double %count to i64
%end_block = add i64 %first_block, %blocks
%first_columns = getelementptr double, ptr %header, i64 {header_size}
{group_code}
br label %volumes

volumes:
%block = phi i64 [%first_block, %group], [%next_block, %volumes]
%columns = phi ptr [%first_columns, %group], [%next_columns, %volumes]
{volume_sums}
%block_samples = getelementptr [{sample_size} x double], ptr %samples, i64 %block
{pass_code}
%more_blocks = icmp slt i64 %next_block, %end_block
br i1 %more_blocks, label %volumes, label %group_end

group_end:
%next_count = load double, ptr %next_columns
%more_groups = fcmp ogt double %next_count, 0.0
br i1 %more_groups, label %group, label %end

end:
{end_code}
ret void
}}
"""
# One pass of the loop over volumes, which ends by setting %next_block and %next_columns.
_PASS = """{volume_code}
%next_block = add i64 %block, 1
%next_columns = getelementptr double, ptr %columns, i64 {block_size}"""


@dataclass(frozen=True, eq=False)
class Kernel:
    """The kernel's source and table. It can be pickled, and each process loads its code once.

    Attributes:
        outputs: how many expressions it evaluates.
        instructions: about how many one call executes.
    """

    source: str
    routines: tuple[Routine, ...]
    table: Array
    outputs: int
    instructions: int

    @property
    def address(self) -> int:
        """Where its machine code lies in this process."""
        from dwimaps.compiler import machine

        return machine.compiled(self.source, self.routines)


class Sums:
    """The code that carries running sums through both loops, and that which stores them."""

    def __init__(self) -> None:
        self.group_sums: list[str] = []
        self.volume_sums: list[str] = []
        self.end_code: list[str] = []

    def add(self, emitter: Emitter, term: Expression, kind: str) -> None:
        """Sum the k-th term, lane by lane, into the vector %sum{k} of this LLVM type."""
        k, vector = len(self.group_sums), emitter.operand(emitter.emit(term), Level.VOLUME)
        emitter.code[Level.VOLUME].append(f"%sum{k} = fadd contract {kind} %so_far{k}, {vector}")
        self.group_sums.append(
            f"%before{k} = phi {kind} [zeroinitializer, %voxel], [%sum{k}, %group_end]"
        )
        self.volume_sums.append(
            f"%so_far{k} = phi {kind} [%before{k}, %group], [%sum{k}, %volumes]"
        )


def summing_kernel(
    layout: Layout, terms: Sequence[Expression], offsets: Sequence[Expression]
) -> Kernel:
    """out[k] = offsets[k], which depends on the state alone, + terms[k] summed over all slots."""
    emitter, sums = Emitter(layout), Sums()
    for k, (term, offset) in enumerate(zip(terms, offsets, strict=True)):
        sums.add(emitter, term, _VECTOR)
        start = emitter.emit(offset).name
        sums.end_code += [
            f"%total{k} = call reassoc double {_ADD_LANES}(double {start}, {_VECTOR} %sum{k})",
            f"%out{k} = getelementptr double, ptr %out, i64 {k}",
            f"store double %total{k}, ptr %out{k}",
        ]
    emitter.declarations[f"declare double {_ADD_LANES}(double, {_VECTOR})"] = None
    return _assemble(layout, emitter, len(terms), sums)


def listing_kernel(layout: Layout, outputs: Sequence[Expression]) -> Kernel:
    """out[block, k, lane] = outputs[k] in that slot."""
    emitter = Emitter(layout)
    for k, output in enumerate(outputs):
        vector = emitter.operand(emitter.emit(output), Level.VOLUME)
        emitter.code[Level.VOLUME] += [
            f"%out{k} = getelementptr [{len(outputs)} x {_VECTOR}], ptr %out, i64 %block, i64 {k}",
            f"store {_VECTOR} {vector}, ptr %out{k}, align 8",
        ]
    return _assemble(layout, emitter, len(outputs), Sums())


def scalar_kernel(outputs: Sequence[Expression]) -> Kernel:
    """out[k] = outputs[k], which depend on the state alone. It has no loop."""
    emitter = Emitter(Layout(np.zeros(1)))
    code = emitter.code[Level.VOXEL]
    for k, output in enumerate(outputs):
        value = emitter.emit(output).name
        code.append(f"%out{k} = getelementptr double, ptr %out, i64 {k}")
        code.append(f"store double {value}, ptr %out{k}")
    head = "define void @kernel(ptr noalias %state, ptr %samples, ptr %table, ptr noalias %out) {"
    source = "\n".join([*emitter.declarations, head, *code, "ret void", "}"])
    return Kernel(source, tuple(emitter.routines), np.zeros(0), len(outputs), len(code))


def source_of(emitter: Emitter, sums: Sums, declarations: list[str], one_pass: str = _PASS) -> str:
    """The LLVM module of a kernel. `one_pass` is the template of its inner loop's body."""
    parts = {
        **vars(sums),
        "declarations": declarations,
        "voxel_code": emitter.code[Level.VOXEL],
        "group_code": emitter.code[Level.GROUP],
        "volume_code": emitter.code[Level.VOLUME],
    }
    return _TEMPLATE.replace("{pass_code}", one_pass).format(
        header_size=1 + len(emitter.tables[Level.GROUP]),
        block_size=LANES * len(emitter.tables[Level.VOLUME]),
        sample_size=LANES * SAMPLE_ROWS,
        **{name: "\n".join(lines) for name, lines in parts.items()},
    )


def _assemble(layout: Layout, emitter: Emitter, outputs: int, sums: Sums) -> Kernel:
    source, code = source_of(emitter, sums, list(emitter.declarations)), emitter.code
    instructions = len(code[Level.VOXEL]) + len(layout.volumes) * len(code[Level.VOLUME])
    table = layout.pack(emitter.tables[Level.GROUP], emitter.tables[Level.VOLUME])
    return Kernel(source, tuple(emitter.routines), table, outputs, instructions)
