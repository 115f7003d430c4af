"""Kernels on a device: compiled once, and kept on disk."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

from jaxpop.compiler.c.source import Needs, Source
from jaxpop.compiler.lowering import Unsupported
from jaxpop.runtime.cache import cached
from jaxpop.runtime.device.protocol import Device, Facts, Kernel, Module

#: Beyond this a thread's arrays are far from its registers, and take minutes to compile.
_MOST_ARRAY_BYTES = 2**16
#: A driver sets arrays aside for all the threads that a card can hold, which is about this many
#: times those that keep it busy; and they may take a quarter of its memory.
_HELD, _SHARE = 4, 4


class TooLarge(Unsupported):
    """A thread has no room for this."""


class Advance(NamedTuple):
    """A loaded kernel of `advance.c`."""

    kernel: Kernel
    saved_words: int


def check_fits(needs: Needs, facts: Facts) -> None:
    room = min(_MOST_ARRAY_BYTES, facts.memory // (_HELD * _SHARE * facts.threads))
    for what, size, most in (
        ("arrays", needs.array_bytes, room),
        ("constant tables", needs.table_bytes, facts.table_bytes),
    ):
        if size > most:
            raise TooLarge(f"its {what} take {size:,} bytes, where a thread has {most:,}")


def loaded_advance(device: Device, key: Hashable, render: Callable[[], Source]) -> Advance:
    """`key` names the source, as for `cached`."""

    def compile_it() -> tuple[bytes, Needs]:
        check_fits((source := render()).needs, device.facts)
        return device.compiled(source.text), source.needs

    binary, needs = cached(key and (key, device.facts.target), compile_it)
    check_fits(needs, device.facts)
    with device.lock:
        return Advance(device.kernel(device.loaded(binary), "advance"), needs.saved_words)


def loaded_module(device: Device, text: str) -> Module:
    binary = cached((text, device.facts.target), lambda: device.compiled(text))
    with device.lock:
        return device.loaded(binary)
