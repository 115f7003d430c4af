"""How a model calls the user's functions: directly, or in a run by replaying their traces."""

from collections.abc import Callable, Sequence
from typing import Any

from jax import Array

from jaxpop.jaxprs.fingerprint import Digest
from jaxpop.model.drivers import typed_key
from jaxpop.model.recording import Check, Recording, UserFunction
from jaxpop.state.layout import real_array


class FunctionCaller:
    """The part of a `Model` through which every call of a user's function goes."""

    #: In a run, the traces that stand in for the user's functions.
    _recording: Recording | None = None
    #: The parameters that the user's functions get as `jax.random` keys.
    _key_names: tuple[str, ...] = ()

    def _call(
        self, role: str, function: Callable[..., object], checked: Check, *arguments: object
    ) -> Sequence[Array]:
        """Call or replay one of the user's functions, and return `checked(role, its result)`."""
        user_function = UserFunction(role, function, checked)
        arguments = self._with_typed_keys(arguments)
        if self._recording is None:
            return user_function(*arguments)
        return self._recording.replay(user_function, arguments)

    def _digest_of(
        self, role: str, function: Callable[..., object], checked: Check, *arguments: object
    ) -> Digest:
        """Return the digest of the trace that `_call` replays for such arguments."""
        assert self._recording is not None
        arguments = self._with_typed_keys(arguments)
        return self._recording.record(UserFunction(role, function, checked), arguments).digest

    def _with_typed_keys(self, arguments: tuple[Any, ...]) -> tuple[object, ...]:
        *first, p = arguments
        keys = {name: typed_key(getattr(p, name)) for name in self._key_names if name in p._fields}
        return (*first, p._replace(**keys)) if keys else arguments


def function_name(function: object) -> str | None:
    name = getattr(function, "__name__", "")
    return name if name.isidentifier() else None


def as_real(role: str, returned: object) -> list[Array]:
    return [real_array(f"{role} returned", returned)]
