"""Loops and branches over a tile."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from jaxpop.engine.lanes.values import Block, Value, from_leaves, join, leaves, split, varies

if TYPE_CHECKING:
    from jaxpop.engine.lanes.interpreter import Lanes

_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "core_call": "call_jaxpr"}
_CALLS |= {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
_CALLS |= {"remat2": "jaxpr", "checkpoint": "jaxpr"}


def called(equation: Any) -> Any:
    """The program that an equation merely calls, or None."""
    key = _CALLS.get(equation.primitive.name)
    if key is None:
        return None
    program = equation.params[key]
    return program if hasattr(program, "consts") else core.ClosedJaxpr(program, ())


def run_while(tile: "Lanes", equation: Any, operands: list[Value]) -> list[Value]:
    params = equation.params
    test_constants, constants, start = _parts(
        operands, params["cond_nconsts"], params["body_nconsts"]
    )
    flags, uneven = _while_flags(params, [varies(value) for value in operands])
    carried = _Carried(flags, [atom.aval for atom in equation.outvars], tile.count)

    def test(carry: Any) -> Any:
        going: Any = tile.run(params["cond_jaxpr"], test_constants + carried.values(carry))[0]
        return going.item()

    def body(carry: Any) -> Any:
        return carried.leaves(tile.run(params["body_jaxpr"], constants + carried.values(carry)))

    carry = carried.leaves(start)
    if not uneven:
        return carried.values(lax.while_loop(test, tile.loop_body(body, carry), carry))

    def masked(state: Any) -> Any:
        going, carry = state
        carry = jax.tree.map(lambda new, old: _where(going, new, old), body(carry), carry)
        return jnp.broadcast_to(test(carry), going.shape), carry

    state = (jnp.broadcast_to(test(carry), tile.count), carry)
    return carried.values(
        lax.while_loop(lambda state: jnp.any(state[0]), tile.loop_body(masked, state), state)[1]
    )


def run_scan(tile: "Lanes", equation: Any, operands: list[Value]) -> list[Value]:
    params, body = equation.params, equation.params["jaxpr"]
    constants, start, sequences = _scan_parts(params, operands)
    count = len(start)
    flags = _scan_flags(params, [varies(value) for value in operands])
    carried = _Carried(flags[:count], body.out_avals[:count], tile.count)
    fed = len(operands) - len(sequences)
    blocks = [join(v, a.aval, tile.count) for v, a in zip(sequences, equation.invars[fed:])]

    def step(carry: Any, rows: Any) -> Any:
        items = [split(Block(r, b.varies), a) for r, b, a in zip(rows, blocks, body.in_avals[fed:])]
        results = tile.run(body, constants + carried.values(carry) + items)
        written = zip(results[count:], body.out_avals[count:], flags[count:])
        rows = [leaves(join(v, a, tile.count), f, tile.count)[0] for v, a, f in written]
        return carried.leaves(results[:count]), rows

    tables = [jnp.moveaxis(b.array, 0, 1) if b.varies else b.array for b in blocks]
    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    carry, rows = (
        carried.leaves(start),
        [jax.ShapeDtypeStruct(t.shape[1:], t.dtype) for t in tables],
    )
    carry, tables = lax.scan(tile.loop_body(step, carry, rows), carry, tables, **options)
    return carried.values(carry) + [
        split(Block(jnp.moveaxis(table, 0, 1) if flag else table, flag), atom.aval)
        for table, flag, atom in zip(tables, flags[count:], equation.outvars[count:])
    ]


def run_cond(tile: "Lanes", equation: Any, operands: list[Value]) -> list[Value]:
    index, arguments = operands[0].item(), operands[1:]  # type: ignore[union-attr]
    flags = [any(map(varies, operands))] * len(equation.outvars)
    results = _Carried(flags, [atom.aval for atom in equation.outvars], tile.count)
    branches = [
        lambda branch=branch: results.leaves(tile.run(branch, arguments))
        for branch in equation.params["branches"]
    ]
    if not index.ndim:
        return results.values(lax.switch(index, branches))
    chosen = branches[0]()
    for k, branch in enumerate(branches[1:], 1):
        chosen = jax.tree.map(lambda a, b, k=k: _where(index == k, a, b), branch(), chosen)
    return results.values(chosen)


class _Carried:
    """Converts between values and the plain arrays of fixed shape that `lax` carries."""

    def __init__(self, flags: Sequence[bool], avals: Sequence[Any], lanes: int) -> None:
        self.forms, self.lanes = list(zip(flags, avals)), lanes

    def leaves(self, values: Sequence[Value]) -> list[list[Any]]:
        return [leaves(v, flag, self.lanes) for v, (flag, _) in zip(values, self.forms)]

    def values(self, arrays: Sequence[list[Any]]) -> list[Value]:
        return [from_leaves(part, *form) for part, form in zip(arrays, self.forms)]


def _where(condition: Any, a: Any, b: Any) -> Any:
    return lax.select(lax.broadcast_in_dim(condition, a.shape, (0,)), a, b)


def _parts(items: list[Any], first: int, second: int) -> tuple[list[Any], list[Any], list[Any]]:
    return items[:first], items[first : first + second], items[first + second :]


def writes_tables(equation: Any) -> bool:
    """Whether a scan returns more than what it carries."""
    return len(equation.outvars) > len(_scan_parts(equation.params, equation.invars)[1])


def _scan_parts(params: Any, items: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """A scan's constants, carried values and sequences."""
    if "num_carry" in params:
        return _parts(items, params["num_consts"], params["num_carry"])
    constants, carry, _ = params["ft_in"].unpack()  # JAX 0.12 keeps a tree in place of counts
    return _parts(items, len(constants), len(carry))


def _flags(program: Any, inputs: list[bool]) -> list[bool]:
    """Which results of a program can differ between lanes."""
    varying = {v for v, flag in zip(program.jaxpr.invars, inputs) if flag}

    def flag(atom: Any) -> bool:
        return not isinstance(atom, core.Literal) and atom in varying

    for equation in program.jaxpr.eqns:
        given = [flag(atom) for atom in equation.invars]
        # Being too quick to say that a value varies costs a little time, never a wrong result.
        if any(given):
            varying.update(equation.outvars)
    return [flag(atom) for atom in program.jaxpr.outvars]


def _while_flags(params: Any, inputs: list[bool]) -> tuple[list[bool], bool]:
    """Which carried values vary, and whether lanes stop at different times."""
    test_constants, constants, carry = _parts(
        inputs, params["cond_nconsts"], params["body_nconsts"]
    )
    carry = _settled(lambda carry: _flags(params["body_jaxpr"], constants + carry), carry)
    uneven = _flags(params["cond_jaxpr"], test_constants + carry)[0]
    return [flag or uneven for flag in carry], uneven


def _scan_flags(params: Any, inputs: list[bool]) -> list[bool]:
    constants, carry, sequences = _scan_parts(params, inputs)

    def results(carry: list[bool]) -> list[bool]:
        return _flags(params["jaxpr"], constants + carry + sequences)

    carry = _settled(results, carry)
    return carry + results(carry)[len(carry) :]


def _settled(step: Any, flags: list[bool]) -> list[bool]:
    while (wider := [a or b for a, b in zip(flags, step(flags))]) != flags:
        flags = wider
    return flags


def watches_vmap(program: Any) -> bool:
    """Equinox's loops watch for `jax.vmap` themselves, so they must be left to it."""
    return any(
        equation.primitive.name.startswith(("unvmap", "nonbatchable"))
        or any(map(watches_vmap, core.jaxprs_in_params(equation.params)))
        for equation in program.eqns
    )
