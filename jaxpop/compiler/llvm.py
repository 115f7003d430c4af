"""The renderer for a CPU: a graph as LLVM IR. Only a number that varies by lane is a vector."""

import functools
import itertools
import math
import struct
from collections.abc import Sequence
from typing import NamedTuple, assert_never

import numpy as np

from jaxpop.compiler.nodes import BOOL, INDEX, Buffer, Node, Op, Scalar, is_branch, trip_count
from jaxpop.compiler.rounding import multiply_adds
from jaxpop.compiler.schedule import TOP, Schedule

#: For floats, for signed integers, and for unsigned integers and truth values.
_INSTRUCTIONS = {
    Op.ADD: ("fadd", "add", "add"),
    Op.SUB: ("fsub", "sub", "sub"),
    Op.MUL: ("fmul", "mul", "mul"),
    Op.DIV: ("fdiv", "sdiv", "udiv"),
    Op.EQ: ("fcmp oeq", "icmp eq", "icmp eq"),
    Op.NE: ("fcmp une", "icmp ne", "icmp ne"),
    Op.LT: ("fcmp olt", "icmp slt", "icmp ult"),
    Op.LE: ("fcmp ole", "icmp sle", "icmp ule"),
}
_COLUMN_OF_KIND = {"f": 0, "i": 1, "u": 2, "b": 2}
_BITWISE = {Op.AND: "and", Op.OR: "or", Op.XOR: "xor", Op.SHIFT_LEFT: "shl"}
_BITWISE |= {Op.SHIFT_RIGHT_LOGICAL: "lshr", Op.SHIFT_RIGHT_ARITHMETIC: "ashr"}
_INTRINSICS = {Op.ABS: "fabs", Op.FLOOR: "floor", Op.ROUND_TO_EVEN: "roundeven", Op.SQRT: "sqrt"}

#: The odds of a rare branch; and writable data, without which the loader would set no page aside
#: for the addresses of C functions.
_PRELUDE = '!0 = !{!"branch_weights", i32 1, i32 2000}\n@writable = global i64 1'
#: A stoppable kernel's scratch begins with the distance in bytes from there to its flag. A zero
#: serves as its own flag, which is never set.
_FIND_FLAG = (
    "%distance = load i64, ptr %scratch\n%flag = getelementptr i8, ptr %scratch, i64 %distance"
)
_RESERVED = 64
#: An innermost loop with no more iterations soon ends, and need not check the flag.
_SHORT_TRIP = 2**24
#: Calls a C function in each active lane. It takes an integer too, as SciPy's do.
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


class _Access(NamedTuple):
    """Where a load or a store goes, and the type that it moves. A truth value takes a byte."""

    pointer: str
    type: str
    is_vector: bool
    #: Whether each lane has its own pointer.
    is_scattered: bool


class Module:
    """The text of a function `kernel(*arguments, scratch)`, which runs a schedule's stores.

    All its arguments are pointers. If it `is_stoppable`, it returns from within its loops once a
    flag in memory is set. If it `may_flush`, a processor may take subnormal numbers for zero.
    """

    def __init__(
        self,
        schedule: Schedule,
        arguments: Sequence[str],
        lanes: int,
        is_stoppable: bool = False,
        may_flush: bool = False,
    ) -> None:
        self.may_flush = may_flush
        self._schedule, self.lanes, self._varying = schedule, lanes, schedule.varying
        offsets, size = schedule.allocate(lanes)
        self._offsets = {buffer: _RESERVED + offset for buffer, offset in offsets.items()}
        self.scratch_bytes, self._is_stoppable = _RESERVED + size, is_stoppable
        self._multiply_adds = multiply_adds(schedule)
        self._fused_products = {fused.product for fused in self._multiply_adds.values()}
        #: The functions that it calls, each as `jaxpop.<name>`.
        self.functions: set[str] = set()
        self._lines: list[str] = []
        self._globals: dict[str, str] = {"": _PRELUDE}
        self._names: dict[Node, str] = {}
        self._tables: dict[bytes, str] = {}
        self._serials = itertools.count()
        self._enter("entry")
        if is_stoppable:
            self._lines.append(_FIND_FLAG)
        self._block(schedule.blocks[TOP], self._constant(True, BOOL, True))
        pointers = ", ".join(f"ptr noalias %{name}" for name in (*arguments, "scratch"))
        head = f'define void @kernel({pointers}) nounwind alignstack(64) "stackrealign" {{'
        self.text = "\n".join(
            [*self._globals.values(), head, *self._lines, "ret void", "stopped:", "ret void", "}"]
        )

    def _block(self, block: list[Node], mask: str) -> None:
        """Emit the nodes in order. `mask` is the vector that says which lanes are active."""
        for node in block:
            if node in self._multiply_adds:
                self._names[node] = self._multiply_add(node)
            elif node not in self._fused_products and (name := self._node(node, mask)):
                self._names[node] = name

    def _node(self, node: Node, mask: str) -> str | None:
        """Emit one node, and return the name of its value if that gives it one."""
        match op := node.op:
            case Op.CONSTANT:
                return None  # It is written out at each use.
            case Op.MUL | Op.ADD | Op.SUB | Op.DIV | Op.LT | Op.LE | Op.EQ | Op.NE:
                column = _COLUMN_OF_KIND[node.args[-1].dtype.kind]
                return self._instruction(_INSTRUCTIONS[op][column], node)
            case Op.SELECT:
                if self._names.get(node.args[0]) == "true":
                    return self._value(node.args[1], node in self._varying)
                return self._emit(f"select {', '.join(self._operands(node))}")
            case Op.PHI | Op.EXIT | Op.BUFFER:
                return None  # Loops name the first two, and accesses find a buffer's address.
            case Op.LOAD:
                return self._load(node)
            case Op.STORE:
                self._store(node)
                return None
            case Op.AND | Op.OR | Op.XOR:
                return self._instruction(_BITWISE[op], node)
            case Op.BITCAST:
                return self._emit(f"bitcast {self._operands(node)[0]} to {self._type_of(node)}")
            case Op.PIN:
                return None if node.is_memory else self._value(node.args[0], node in self._varying)
            case Op.RAMP:
                return self._emit(f"add {self._operands(node)[0]}, {self._lane_numbers()}")
            case Op.SWAP | Op.FIRST:
                return self._from_another_lane(node)
            case Op.SHIFT_LEFT | Op.SHIFT_RIGHT_LOGICAL | Op.SHIFT_RIGHT_ARITHMETIC:
                return self._instruction(_BITWISE[op], node)
            case Op.NEG:
                return self._instruction("fneg", node)
            case Op.ABS | Op.FLOOR | Op.ROUND_TO_EVEN | Op.SQRT:
                return self._intrinsic(_INTRINSICS[op], self._type_of(node), self._operands(node))
            case Op.CONVERT:
                return self._convert(node)
            case Op.CALL:
                active = mask if node in self._varying else None
                return self._library(node.function, self._operands(node), active)
            case Op.LOOP:
                self._loop(node, mask)
                return None
            case _:
                assert_never(op)

    def _instruction(self, name: str, node: Node) -> str:
        is_vector = node in self._varying
        values = ", ".join([self._value(arg, is_vector) for arg in node.args])
        return self._emit(f"{name} {self._type(node.args[0].dtype, is_vector)} {values}")

    def _intrinsic(self, name: str, type_: str, typed: list[str]) -> str:
        return self._call(f"llvm.{name}.{_mangled(type_)}", type_, typed)

    def _from_another_lane(self, node: Node) -> str:
        type_, value = self._type(node.dtype, True), self._value(node.args[0], True)
        if node.op is Op.FIRST or node not in self._varying:
            return self._emit(f"extractelement {type_} {value}, i32 0")
        lanes = ", ".join(f"i32 {k ^ int(node.args[1].number)}" for k in range(self.lanes))
        operands = f"{type_} {value}, {type_} poison, <{self.lanes} x i32> <{lanes}>"
        return self._emit(f"shufflevector {operands}")

    def _convert(self, node: Node) -> str:
        source, type_, operands = node.args[0].dtype, self._type_of(node), self._operands(node)
        if source.kind == "f" and node.dtype.kind != "f":
            types = f"{_mangled(type_)}.{_mangled(self._type(source, node in self._varying))}"
            return self._call(f"llvm.fpto{_sign(node.dtype.kind)}i.sat.{types}", type_, operands)
        return self._emit(f"{_conversion(source, node.dtype)} {operands[0]} to {type_}")

    def _multiply_add(self, node: Node) -> str:
        """Emit `fmuladd`, which LLVM fuses if the processor can. It fuses nothing else."""
        fused, type_ = self._multiply_adds[node], self._type_of(node)
        is_vector = node in self._varying
        values = [self._value(arg, is_vector) for arg in (*fused.product.args, fused.addend)]
        for k, is_negated in ((0, fused.negates_product), (2, fused.negates_addend)):
            values[k] = self._emit(f"fneg {type_} {values[k]}") if is_negated else values[k]
        return self._intrinsic("fmuladd", type_, [f"{type_} {value}" for value in values])

    def _loop(self, loop: Node, mask: str) -> None:
        body, mask_type = self._schedule.body(loop), self._type(BOOL, True)
        phis = [node for node in body if node.op is Op.PHI and not node.is_memory]
        # In a divergent loop the lanes differ in their condition, which is then the body's mask.
        is_divergent, runs_once = phis[0] in self._varying, is_branch(loop)
        inside, after = (f"b{next(self._serials)}" for _ in range(2))

        def branch(test: str, weights: str = "") -> str:
            """Go to the body if any lane passes the test, and return the block that is left."""
            if is_divergent:
                bits = self._emit(f"bitcast {mask_type} {test} to i{self.lanes}")
                test = self._emit(f"icmp ne i{self.lanes} {bits}, 0")
            self._lines.append(f"br i1 {test}, label %{inside}, label %{after}{weights}")
            return self._label

        starts = [self._value(phi.args[0], phi in self._varying) for phi in phis]
        if is_divergent:
            starts[0] = mask = self._emit(f"and {mask_type} {starts[0]}, {mask}")
        before = branch(starts[0], ", !prof !0" if loop.is_rare else "")
        self._enter(inside)
        # A phi names the body's last block, so its line is begun here and completed below.
        first, names = len(self._lines), starts if runs_once else [self._emit("") for _ in phis]
        # Within a loop that does not diverge, its condition is known to hold.
        self._names.update(zip(phis, names if is_divergent else ["true", *names[1:]]))
        if self._is_stoppable and not runs_once and _may_take_long(loop, body):
            self._return_if_stopped()
        self._block(body, names[0] if is_divergent else mask)
        results = [self._value(phi.args[1], phi in self._varying) for phi in phis]
        last = self._label
        if runs_once:
            self._lines.append(f"br label %{after}")
        else:
            branch(results[0])
        self._enter(after)
        for k, (phi, start, result) in enumerate(zip(phis, starts, results)):
            joined = f"phi {self._type_of(phi)} [{start}, %{before}], [{result}, %{last}]"
            if not runs_once:
                self._lines[first + k] += joined
            for user in self._schedule.users[phi]:
                if user.op is Op.EXIT:
                    self._names[user] = self._emit(joined)

    def _return_if_stopped(self) -> None:
        is_set = self._emit(f"icmp ne i8 {self._emit('load volatile i8, ptr %flag')}, 0")
        onward = f"b{next(self._serials)}"
        self._lines.append(f"br i1 {is_set}, label %stopped, label %{onward}, !prof !0")
        self._enter(onward)

    def _load(self, node: Node) -> str:
        access = self._access(node)
        type_ = access.type
        if access.is_scattered:
            name = f"llvm.masked.gather.{_mangled(type_)}.v{self.lanes}p0"
            value = self._call(name, type_, [*self._in_all_lanes(access), f"{type_} poison"])
        else:
            value = self._emit(f"load {type_}, ptr {access.pointer}, align 1")
        if node.dtype == BOOL:
            value = self._emit(f"icmp ne {type_} {value}, zeroinitializer")
        return value

    def _store(self, node: Node) -> None:
        access = self._access(node)
        type_, value = access.type, self._value(node.args[2], access.is_vector)
        if node.dtype == BOOL:
            value = self._emit(f"zext {self._type(BOOL, access.is_vector)} {value} to {type_}")
        if access.is_scattered:
            name = f"llvm.masked.scatter.{_mangled(type_)}.v{self.lanes}p0"
            self._call(name, "void", [f"{type_} {value}", *self._in_all_lanes(access)])
        else:
            self._emit(f"store {type_} {value}, ptr {access.pointer}, align 1")

    def _access(self, node: Node) -> _Access:
        """Emit the address of a load or a store."""
        buffer, index = node.args[0].buffer, node.args[1]
        dtype = np.dtype(np.int8) if node.dtype == BOOL else node.dtype
        is_per_lane, is_scattered = buffer in self._varying, index in self._varying
        is_vector = is_per_lane or is_scattered
        if index.op is Op.RAMP and not is_per_lane and index.args[0] not in self._varying:
            # Adjacent entries are one vector, at the address of the first.
            index, is_scattered = index.args[0], False
        offset_type, offset = self._type(INDEX, is_scattered), self._value(index, is_scattered)
        if is_per_lane:
            # The lanes' copies of the buffer are interleaved.
            lanes = self._constant(self.lanes, INDEX, is_scattered)
            offset = self._emit(f"mul {offset_type} {offset}, {lanes}")
            if is_scattered:
                offset = self._emit(f"add {offset_type} {offset}, {self._lane_numbers()}")
        base = f"{self._type(dtype, False)}, ptr {self._address(buffer)}"
        pointer = self._emit(f"getelementptr {base}, {offset_type} {offset}")
        return _Access(pointer, self._type(dtype, is_vector), is_vector, is_scattered)

    def _in_all_lanes(self, access: _Access) -> list[str]:
        """Return the pointers, alignment and mask that a gather or a scatter takes."""
        mask = f"{self._type(BOOL, True)} {self._constant(True, BOOL, True)}"
        return [f"<{self.lanes} x ptr> {access.pointer}", "i32 1", mask]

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
        """Emit a call of a C function: once if there is no mask, or else in each active lane."""
        self.functions.add(function)
        name, ks = f"jaxpop.{function}", range(len(typed))
        if mask is None:
            return self._call(name, "double", [*typed, "i32 0"])
        row, mask_type = f"<{self.lanes} x double>", self._type(BOOL, True)
        self._globals[name] = f"declare double @{name}({'double, ' * len(typed)}i32)"
        self._globals[f"each.{name}"] = _EACH_LANE.format(
            name=name,
            row=row,
            mask=mask_type,
            lanes=self.lanes,
            operands=", ".join(f"{row} %x{k}" for k in ks),
            extracted="\n".join(f"%n{k} = extractelement {row} %x{k}, i32 %k" for k in ks),
            numbers=", ".join(f"double %n{k}" for k in ks),
        )
        return self._emit(f"call {row} @each.{name}({', '.join(typed)}, {mask_type} {mask})")

    def _call(self, name: str, result: str, typed: list[str]) -> str:
        types = (
            each[: each.index(">") + 1] if each[0] == "<" else each.split()[0] for each in typed
        )
        self._globals[name] = f"declare {result} @{name}({', '.join(types)})"
        return self._emit(f"call {result} @{name}({', '.join(typed)})")

    def _operands(self, node: Node) -> list[str]:
        """Return the node's arguments, each after its type."""
        is_vector = node in self._varying
        return [f"{self._type(x.dtype, is_vector)} {self._value(x, is_vector)}" for x in node.args]

    def _value(self, node: Node, is_vector: bool) -> str:
        """Return the node's name or literal, broadcast to all lanes if a vector is wanted."""
        if node.is_constant:
            return self._constant(node.number, node.dtype, is_vector)
        if not is_vector or node in self._varying:
            return self._names[node]
        if node not in self._splats:
            type_, one = self._type(node.dtype, True), self._type(node.dtype, False)
            first = self._emit(f"insertelement {type_} poison, {one} {self._names[node]}, i32 0")
            operands = f"{type_} {first}, {type_} poison, <{self.lanes} x i32> zeroinitializer"
            self._splats[node] = self._emit(f"shufflevector {operands}")
        return self._splats[node]

    def _constant(self, value: Scalar | int, dtype: np.dtype, is_vector: bool) -> str:
        text = "0x" + struct.pack(">d", value).hex() if dtype.kind == "f" else str(int(value))
        return f"splat ({self._type(dtype, False)} {text})" if is_vector else text

    def _lane_numbers(self) -> str:
        return f"<{', '.join(f'i64 {k}' for k in range(self.lanes))}>"

    def _type_of(self, node: Node) -> str:
        return self._type(node.dtype, node in self._varying)

    def _type(self, dtype: np.dtype, is_vector: bool) -> str:
        return f"<{self.lanes} x {_scalar_type(dtype)}>" if is_vector else _scalar_type(dtype)

    def _emit(self, text: str) -> str:
        """Append an instruction, and return the name of its result."""
        name = f"%v{next(self._serials)}"
        self._lines.append(text if text.startswith(("store", "call void")) else f"{name} = {text}")
        return name

    def _enter(self, label: str) -> None:
        """Begin a basic block. Earlier broadcasts may not dominate it, so they are forgotten."""
        self._lines.append(f"{label}:")
        self._label, self._splats = label, dict[Node, str]()


def _may_take_long(loop: Node, body: list[Node]) -> bool:
    is_outer = any(node.op is Op.LOOP and not is_branch(node) for node in body)
    return is_outer or (trip_count(loop) or math.inf) > _SHORT_TRIP


@functools.cache
def _scalar_type(dtype: np.dtype) -> str:
    return {"?": "i1", "f": "float", "d": "double"}.get(dtype.char) or f"i{8 * dtype.itemsize}"


def _sign(kind: str) -> str:
    return "s" if kind == "i" else "u"


def _mangled(type_: str) -> str:
    """Return a type as the name of an intrinsic spells it."""
    short = type_.replace("double", "f64").replace("float", "f32")
    return short.replace("<", "v").replace(" x ", "").replace(">", "")


def _conversion(source: np.dtype, result: np.dtype) -> str:
    if source.kind != "f" and result.kind == "f":
        return f"{_sign(source.kind)}itofp"
    if source.itemsize == result.itemsize:
        return "bitcast"
    if source.itemsize > result.itemsize:
        return "fptrunc" if source.kind == "f" else "trunc"
    return {"f": "fpext", "i": "sext", "u": "zext"}[source.kind]
