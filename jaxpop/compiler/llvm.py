"""A graph as LLVM's text. Only a number that differs between lanes is a vector."""

import itertools
import math
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpop.compiler.nodes import (
    BOOL,
    COMPARISONS,
    INDEX,
    Buffer,
    Node,
    is_branch,
    is_memory,
    turn_count,
)
from jaxpop.compiler.rounding import MultiplyAdd, multiply_adds
from jaxpop.compiler.schedule import TOP, Schedule

_FLOAT_TESTS = {"eq": "oeq", "ne": "une", "lt": "olt", "le": "ole"}
_INTRINSICS = {"abs": "fabs", "floor": "floor", "roundeven": "roundeven", "sqrt": "sqrt"}

#: The odds of a rare branch; and writable data, without which the loader would set no page aside
#: for the addresses of C functions.
_PRELUDE = '!0 = !{!"branch_weights", i32 1, i32 2000}\n@writable = global i64 1'
#: A stoppable kernel's scratch begins with the distance in bytes from there to its flag. A zero
#: serves as its own flag, which is never set.
_FIND_FLAG = (
    "%distance = load i64, ptr %scratch\n%flag = getelementptr i8, ptr %scratch, i64 %distance"
)
_RESERVED = 64
#: An innermost loop of no more turns soon ends, and need not look at the flag.
_FEW_TURNS = 2**24
#: Calls a C function in each lane that is at work. It takes an integer too, as SciPy's do.
_EACH_LANE = """
define internal {row} @each.{name}({operands}, {mask} %mask) noinline nounwind {{
entry:
  br label %lane
lane:
  %k = phi i32 [0, %entry], [%next, %done]
  %before = phi {row} [%x0, %entry], [%after, %done]
  %works = extractelement {mask} %mask, i32 %k
  br i1 %works, label %work, label %done
work:
  {extracted}
  %y = call double @{name}({numbers}, i32 0)
  %changed = insertelement {row} %before, double %y, i32 %k
  br label %done
done:
  %after = phi {row} [%changed, %work], [%before, %lane]
  %next = add i32 %k, 1
  %more = icmp ult i32 %next, {lanes}
  br i1 %more, label %lane, label %end
end:
  ret {row} %after
}}"""


class Module:
    """`kernel(*arguments, scratch)`, all pointers, which makes the results' stores.

    If it `is_stoppable`, it returns from within its loops once a flag in memory is set.
    """

    def __init__(
        self, schedule: Schedule, arguments: Sequence[str], lanes: int, is_stoppable: bool = False
    ) -> None:
        self._schedule, self.lanes, self._varying = schedule, lanes, schedule.varying
        offsets, size = schedule.places(lanes)
        self._offsets = {buffer: _RESERVED + offset for buffer, offset in offsets.items()}
        self.scratch_bytes, self._is_stoppable = _RESERVED + size, is_stoppable
        self._multiply_adds = multiply_adds(schedule)
        self._fused_products = {fused.product for fused in self._multiply_adds.values()}
        #: The functions that it calls, each as `jaxpop.<name>`.
        self.functions: set[str] = set()
        self._lines: list[str] = []
        self._globals: dict[Any, str] = {"": _PRELUDE}
        self._names: dict[Node, str] = {}
        self._tables: dict[bytes, str] = {}
        self._serials = itertools.count()
        self._enter("entry")
        self._lines += [_FIND_FLAG] * is_stoppable
        self._block(schedule.blocks[TOP], self._constant(True, BOOL, True))
        pointers = ", ".join(f"ptr noalias %{name}" for name in (*arguments, "scratch"))
        head = f'define void @kernel({pointers}) nounwind alignstack(64) "stackrealign" {{'
        self.text = "\n".join(
            [*self._globals.values(), head, *self._lines, "ret void", "stopped:", "ret void", "}"]
        )

    def _block(self, block: list[Node], mask: str) -> None:
        for node in block:
            if node.op == "loop":
                self._loop(node, mask)
            elif node.op in ("load", "store"):
                self._access(node)
            elif not (node.op in ("constant", "phi", "exit") or is_memory(node)):
                self._names[node] = self._operation(node, node in self._varying, mask)

    def _operation(self, node: Node, wide: bool, mask: str) -> str:
        op, kind, own = node.op, node.args[-1].dtype.kind, self._type(node.dtype, wide)
        if node in self._fused_products:
            return ""
        if node in self._multiply_adds:
            return self._multiply_add(self._multiply_adds[node], own, wide)
        if op == "select" and self._names.get(node.args[0]) == "true":
            return self._value(node.args[1], wide)
        values = [self._value(arg, wide) for arg in node.args]
        types = [self._type(arg.dtype, wide) for arg in node.args]
        typed = [f"{a} {b}" for a, b in zip(types, values)]
        if op == "pin":
            return values[0]
        if op == "ramp":
            return self._emit(f"add {typed[0]}, {self._lane_numbers()}")
        if op == "select":
            return self._emit(f"select {', '.join(typed)}")
        if op in _INTRINSICS:
            return self._call(f"llvm.{_INTRINSICS[op]}.{_code(own)}", own, typed)
        if op == "call":
            return self._library(node.value, typed, mask if wide else None)
        if op == "convert" and kind == "f" and node.dtype.kind != "f":
            name = f"llvm.fpto{_sign(node.dtype.kind)}i.sat.{_code(own)}.{_code(types[0])}"
            return self._call(name, own, typed)
        if op in ("convert", "bitcast"):
            how = _conversion(node.args[0].dtype, node.dtype) if op == "convert" else op
            return self._emit(f"{how} {typed[0]} to {own}")
        if op in COMPARISONS:
            whole = f"icmp {_sign(kind) * (op in ('lt', 'le'))}{op}"
            op = f"fcmp {_FLOAT_TESTS[op]}" if kind == "f" else whole
        elif kind == "f" or op == "div":
            op = ("f" if kind == "f" else _sign(kind)) + op
        return self._emit(f"{op} {', '.join([typed[0], *values[1:]])}")

    def _multiply_add(self, fused: MultiplyAdd, own: str, wide: bool) -> str:
        """LLVM fuses this if the processor can, and fuses nothing else."""
        values = [self._value(arg, wide) for arg in (*fused.product.args, fused.addend)]
        for k, is_negated in ((0, fused.negates_product), (2, fused.negates_addend)):
            values[k] = self._emit(f"fneg {own} {values[k]}") if is_negated else values[k]
        return self._call(f"llvm.fmuladd.{_code(own)}", own, [f"{own} {v}" for v in values])

    def _loop(self, loop: Node, mask: str) -> None:
        body, flags = self._schedule.body(loop), self._type(BOOL, True)
        phis = [node for node in body if node.op == "phi" and not is_memory(node)]
        is_ragged, is_once = phis[0] in self._varying, is_branch(loop)
        inside, after = (f"b{next(self._serials)}" for _ in range(2))

        def leave(values: list[str], weights: str = "") -> str:
            test = values[0]
            if is_ragged:
                bits = self._emit(f"bitcast {flags} {test} to i{self.lanes}")
                test = self._emit(f"icmp ne i{self.lanes} {bits}, 0")
            self._lines.append(f"br i1 {test}, label %{inside}, label %{after}{weights}")
            return self._label

        starts = [self._value(phi.args[0], phi in self._varying) for phi in phis]
        if is_ragged:
            starts[0] = mask = self._emit(f"and {flags} {starts[0]}, {mask}")
        before = leave(starts, ", !prof !0" * loop.value)
        self._enter(inside)
        first, names = len(self._lines), starts if is_once else [self._emit("") for _ in phis]
        self._names.update(zip(phis, names if is_ragged else ["true", *names[1:]]))
        if self._is_stoppable and not is_once and _may_take_long(loop, body):
            self._return_if_stopped()
        self._block(body, names[0] if is_ragged else mask)
        results = [self._value(phi.args[1], phi in self._varying) for phi in phis]
        last = self._label
        if is_once:
            self._lines.append(f"br label %{after}")
        else:
            leave(results)
        self._enter(after)
        for k, (phi, start, result) in enumerate(zip(phis, starts, results)):
            own = self._type(phi.dtype, phi in self._varying)
            joined = f"phi {own} [{start}, %{before}], [{result}, %{last}]"
            if not is_once:
                self._lines[first + k] += joined
            for user in self._schedule.users[phi]:
                if user.op == "exit":
                    self._names[user] = self._emit(joined)

    def _return_if_stopped(self) -> None:
        is_set = self._emit(f"icmp ne i8 {self._emit('load volatile i8, ptr %flag')}, 0")
        onward = f"b{next(self._serials)}"
        self._lines.append(f"br i1 {is_set}, label %stopped, label %{onward}, !prof !0")
        self._enter(onward)

    def _access(self, node: Node) -> None:
        buffer, index, lanes = node.args[0].value, node.args[1], self.lanes
        dtype = np.dtype(np.int8) if node.dtype == BOOL else node.dtype
        has_lanes, is_ragged = buffer in self._varying, index in self._varying
        wide = has_lanes or is_ragged
        if index.op == "ramp" and not has_lanes and index.args[0] not in self._varying:
            index, is_ragged = index.args[0], False
        own, places = self._type(dtype, wide), self._type(INDEX, is_ragged)
        place = self._value(index, is_ragged)
        if has_lanes:
            place = self._emit(f"mul {places} {place}, {self._constant(lanes, INDEX, is_ragged)}")
            place = (
                self._emit(f"add {places} {place}, {self._lane_numbers()}") if is_ragged else place
            )
        base = f"{self._type(dtype, False)}, ptr {self._address(buffer)}"
        pointer = self._emit(f"getelementptr {base}, {places} {place}")
        every = f"{self._type(BOOL, True)} {self._constant(True, BOOL, True)}"
        spread, code = [f"<{lanes} x ptr> {pointer}", "i32 1", every], f"{_code(own)}.v{lanes}p0"
        if node.op == "store":
            value = self._value(node.args[2], wide)
            if node.dtype == BOOL:
                value = self._emit(f"zext {self._type(BOOL, wide)} {value} to {own}")
            if is_ragged:
                self._call(f"llvm.masked.scatter.{code}", "void", [f"{own} {value}", *spread])
            else:
                self._emit(f"store {own} {value}, ptr {pointer}, align 1")
            return
        if is_ragged:
            value = self._call(f"llvm.masked.gather.{code}", own, [*spread, f"{own} poison"])
        else:
            value = self._emit(f"load {own}, ptr {pointer}, align 1")
        if node.dtype == BOOL:
            value = self._emit(f"icmp ne {own} {value}, zeroinitializer")
        self._names[node] = value

    def _address(self, buffer: Buffer) -> str:
        if buffer.source is None:
            return self._emit(f"getelementptr i8, ptr %scratch, i64 {self._offsets[buffer]}")
        if isinstance(buffer.source, str):
            return f"%{buffer.source}"
        if (content := buffer.source.tobytes()) not in self._tables:
            self._tables[content] = name = f"@table{len(self._tables)}"
            text = f'[{len(content)} x i8] c"\\{content.hex(chr(92))}"'
            self._globals[name] = f"{name} = private constant {text}, align 64"
        return self._tables[content]

    def _library(self, function: str, typed: list[str], mask: str | None) -> str:
        self.functions.add(function)
        name, ks = f"jaxpop.{function}", range(len(typed))
        if mask is None:
            return self._call(name, "double", [*typed, "i32 0"])
        row, flags = f"<{self.lanes} x double>", self._type(BOOL, True)
        self._globals[name] = f"declare double @{name}({'double, ' * len(typed)}i32)"
        self._globals[f"each.{name}"] = _EACH_LANE.format(
            name=name,
            row=row,
            mask=flags,
            lanes=self.lanes,
            operands=", ".join(f"{row} %x{k}" for k in ks),
            extracted="\n".join(f"%n{k} = extractelement {row} %x{k}, i32 %k" for k in ks),
            numbers=", ".join(f"double %n{k}" for k in ks),
        )
        return self._emit(f"call {row} @each.{name}({', '.join(typed)}, {flags} {mask})")

    def _call(self, name: str, result: str, typed: list[str]) -> str:
        types = (
            each[: each.index(">") + 1] if each[0] == "<" else each.split()[0] for each in typed
        )
        self._globals[name] = f"declare {result} @{name}({', '.join(types)})"
        return self._emit(f"call {result} @{name}({', '.join(typed)})")

    def _value(self, node: Node, wide: bool) -> str:
        if node.op == "constant":
            return self._constant(node.value, node.dtype, wide)
        if not wide or node in self._varying:
            return self._names[node]
        if node not in self._splats:
            own, one = self._type(node.dtype, True), self._type(node.dtype, False)
            first = self._emit(f"insertelement {own} poison, {one} {self._names[node]}, i32 0")
            order = f"<{self.lanes} x i32> zeroinitializer"
            self._splats[node] = self._emit(f"shufflevector {own} {first}, {own} poison, {order}")
        return self._splats[node]

    def _constant(self, value: Any, dtype: np.dtype, wide: bool) -> str:
        text = "0x" + struct.pack(">d", value).hex() if dtype.kind == "f" else str(int(value))
        return f"splat ({self._type(dtype, False)} {text})" if wide else text

    def _lane_numbers(self) -> str:
        return f"<{', '.join(f'i64 {k}' for k in range(self.lanes))}>"

    def _type(self, dtype: np.dtype, wide: bool) -> str:
        one = {"?": "i1", "f": "float", "d": "double"}.get(dtype.char) or f"i{8 * dtype.itemsize}"
        return f"<{self.lanes} x {one}>" if wide else one

    def _emit(self, text: str) -> str:
        name = f"%v{next(self._serials)}"
        self._lines.append(text if text.startswith(("store", "call void")) else f"{name} = {text}")
        return name

    def _enter(self, label: str) -> None:
        self._lines.append(f"{label}:")
        self._label, self._splats = label, dict[Node, str]()


def _may_take_long(loop: Node, body: list[Node]) -> bool:
    is_outer = any(node.op == "loop" and not is_branch(node) for node in body)
    return is_outer or (turn_count(loop) or math.inf) > _FEW_TURNS


def _sign(kind: str) -> str:
    return "s" if kind == "i" else "u"


def _code(type_: str) -> str:
    """A type as an intrinsic's name spells it."""
    code = type_.replace("double", "f64").replace("float", "f32")
    return code.replace("<", "v").replace(" x ", "").replace(">", "")


def _conversion(source: np.dtype, result: np.dtype) -> str:
    if source.kind != "f" and result.kind == "f":
        return f"{_sign(source.kind)}itofp"
    if source.itemsize == result.itemsize:
        return "bitcast"
    if source.itemsize > result.itemsize:
        return "fptrunc" if source.kind == "f" else "trunc"
    return {"f": "fpext", "i": "sext", "u": "zext"}[source.kind]
