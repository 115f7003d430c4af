"""The statements of a C function that runs a schedule in one thread."""

import itertools

import numpy as np

from jaxpop.compiler.c.expressions import c_type, expression, literal, unsigned, viewed
from jaxpop.compiler.c.pauses import Pauses
from jaxpop.compiler.nodes import Buffer, Node, Op, is_branch
from jaxpop.compiler.rounding import multiply_adds
from jaxpop.compiler.schedule import TOP, Schedule


class Function:
    """Statements that read the graph's named buffers, and count their operations in `spent`.

    If a loop may pause, they also read `budget`, `resume` and `saved`. On a pause they put the
    loop's number in `saved[0]`, for the next call's `resume`, and return `-spent`.
    """

    def __init__(self, name: str, schedule: Schedule, fuses: bool) -> None:
        self._name, self._schedule, self._pauses = name, schedule, Pauses(schedule)
        self._multiply_adds = multiply_adds(schedule) if fuses else {}
        self._fused_products = {fused.product for fused in self._multiply_adds.values()}
        #: The functions that it calls.
        self.calls: set[str] = set()
        #: The size of a thread's own arrays, of the shared tables, and of a paused thread's state.
        self.array_bytes, self.table_bytes, self.saved_words = 0, 0, 1
        self._tables: dict[tuple[np.dtype, bytes], str] = {}
        self._table_lines: list[str] = []
        self._lines: list[str] = []
        self._names: dict[Node, str] = {}
        self._serials, self._next_word = itertools.count(1), 1
        self._arrays = self._declare_arrays()
        self._block(schedule.blocks[TOP])
        self.tables, self.statements = "\n".join(self._table_lines), "\n".join(self._lines)

    def _declare_arrays(self) -> dict[Buffer, str]:
        """Declare an array for each buffer, shared by like buffers whose lifetimes do not overlap.

        They are not parts of one large array, because small arrays stay in registers.
        """
        arrays: dict[Buffer, str] = {}
        last_use: dict[tuple[np.dtype, int], dict[str, int]] = {}
        for buffer, life in self._schedule.lifetimes().items():
            alike = last_use.setdefault((life.dtype, buffer.size), {})
            name = next((name for name, end in alike.items() if end < life.first), None)
            if name is None:
                name = f"a{next(self._serials)}"
                self._lines.append(f"{c_type(life.dtype)} {name}[{max(buffer.size, 1)}];")
                self.array_bytes += buffer.size * life.dtype.itemsize
            arrays[buffer], alike[name] = name, life.last
        return arrays

    def _block(self, block: list[Node]) -> None:
        for node in block:
            if node.is_constant or node in self._fused_products:
                continue
            match node.op:
                case Op.LOOP:
                    self._loop(node)
                case Op.STORE:
                    self._lines.append(f"{self._entry(node)} = {self._value(node.args[2])};")
                case Op.EXIT:
                    self._names[node] = self._names.get(node.args[0], "")
                case Op.RAMP if node.args[0].is_constant:
                    self._names[node] = str(node.args[0].number)
                case op if op is not Op.PHI and not node.is_memory:
                    self._define(node, self._expression(node))

    def _expression(self, node: Node) -> str:
        if node.op is Op.LOAD:
            return self._entry(node)
        if fused := self._multiply_adds.get(node):
            a, b, c = (self._value(arg) for arg in (*fused.product.args, fused.addend))
            return f"fma({'-' * fused.negates_product}{a}, {b}, {'-' * fused.negates_addend}{c})"
        if node.op is Op.CALL:
            self.calls.add(node.function)
        return expression(node, [self._value(arg) for arg in node.args])

    def _loop(self, loop: Node) -> None:
        body = self._schedule.body(loop)
        phis = [node for node in body if node.op is Op.PHI and not node.is_memory]
        for phi in phis:
            self._define(phi, self._value(phi.args[0]))
        condition, write = self._names[phis[0]], self._lines.append
        if loop not in self._pauses.loops:
            write(f"{'if' if is_branch(loop) else 'while'} ({condition}) {{")
            # The operations of a short loop are counted with those around it.
            self._iteration(loop, phis, is_counted=is_branch(loop) and not loop.is_rare)
            return

        # Numbers rise in the order in which loops begin.
        number, (save, restore) = next(self._serials), self._save_and_restore(loop)
        first_inner_word, pause = self._next_word, f"{{ saved[0] = {number}; return -spent; }}"
        write(f"if (resume >= {number}) {{\n{restore}")
        write(f"if (resume == {number}) resume = spent = 0;\n}}")
        if loop in self._pauses.enclosing:
            # An inner loop may pause in any iteration, and that iteration then starts again.
            write(f"for (;;) {{\n{save}\nif (!{condition}) break;")
            write(f"if (spent > budget && !resume) {pause}")
            self._iteration(loop, phis, is_counted=True)
        else:
            write(f"while ({condition} && spent <= budget) {{")
            self._iteration(loop, phis, is_counted=True)
            write(f"{save}\nif ({condition}) {pause}")
        # A finished loop is skipped, so the words of its inner loops are free.
        self._next_word = first_inner_word

    def _iteration(self, loop: Node, phis: list[Node], is_counted: bool) -> None:
        """Write a loop's body, its assignments to what is carried, and its closing brace."""
        names = [self._names[phi] for phi in phis]
        if is_counted:
            self._lines.append(f"spent += {self._pauses.operations[loop]};")
        self._names[phis[0]] = "1"
        self._block(self._schedule.body(loop))
        # One carried value may be the next value of another.
        for name, phi in zip(names, phis):
            self._lines.append(f"{c_type(phi.dtype)} {name}_ = {self._value(phi.args[1])};")
        self._lines.append(" ".join([*(f"{name} = {name}_;" for name in names), "}"]))
        self._names[phis[0]] = names[0]

    def _save_and_restore(self, loop: Node) -> tuple[str, str]:
        """Return statements that save what a loop carries, and statements that restore it."""
        save, restore = [], []
        for phi in self._pauses.carried(loop):
            if not phi.is_memory:
                each, value, word, size = "", self._names[phi], f"{self._next_word}", 1
            elif phi.buffer in self._arrays:
                each = f"for (i32 k = 0; k < {(size := phi.buffer.size)}; k++) "
                value, word = f"{self._arrays[phi.buffer]}[k]", f"({self._next_word} + k)"
            else:
                continue
            bits, place = unsigned(phi.dtype), f"saved[{word} * WARP]"
            save.append(f"{each}{place} = {viewed(value, phi.dtype, bits)};")
            restore.append(f"{each}{value} = {viewed(place, bits, phi.dtype)};")
            self._next_word += size
        self.saved_words = max(self.saved_words, self._next_word)
        return "\n".join(save), "\n".join(restore)

    def _entry(self, node: Node) -> str:
        """Return the entry of a buffer that a load or a store accesses."""
        buffer, index = node.args[0].buffer, self._value(node.args[1])
        if buffer.source is None or isinstance(buffer.source, str):
            return f"{buffer.source or self._arrays[buffer]}[{index}]"
        bits = unsigned(node.dtype)
        if (key := (bits, buffer.source.tobytes())) not in self._tables:
            self._tables[key] = name = f"{self._name}_table{len(self._tables)}"
            entries = ",".join(f"{k:#x}u" for k in buffer.source.view(bits).tolist())
            self._table_lines.append(f"TABLE {c_type(bits)} {name}[] = {{{entries}}};")
            self.table_bytes += buffer.source.nbytes
        return viewed(f"{self._tables[key]}[{index}]", bits, node.dtype)

    def _value(self, node: Node) -> str:
        return literal(node.number) if node.is_constant else self._names[node]

    def _define(self, node: Node, text: str) -> None:
        self._names[node] = name = f"v{next(self._serials)}"
        self._lines.append(f"{c_type(node.dtype)} {name} = {text};")
