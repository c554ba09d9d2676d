"""The `y` and `p` that a model's functions are given."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxseir.core.errors import ModelError, unknown_name
from jaxseir.model.axes import split_index


class Names:
    """Values read as `y.S`, `y["S"]` or `y[0]`, or unpacked as `S, I, R = y`.

    With groups, `y["S[old]"]` picks some, and there are `y.sum(x, axis)` and `y.mix(C, x, axis)`.

    Each is computed once, when first read, so formulas may refer to each other in any order.
    A method such as `y.delay` gives way to a value of that name, and is always `y["delay()"]`.
    """

    __slots__ = ("_compute", "_extra", "_kind", "_known", "_order", "_pending")

    def __init__(
        self,
        kind: str,
        order: Sequence[str],
        compute: Callable[[str], Any],
        extra: Collection[str] = (),
        methods: Mapping[str, Callable[..., object]] | None = None,
    ) -> None:
        self._kind, self._order, self._compute, self._extra = kind, order, compute, extra
        self._known: dict[str, Any] = {f"{k}()": f for k, f in (methods or {}).items()}
        self._pending: list[str] = []

    def __getitem__(self, key: str | int | slice) -> Any:
        if isinstance(key, slice):
            return jnp.stack([self[name] for name in self._order[key]])
        name = key if isinstance(key, str) else self._order[key]
        if name not in self._known:
            if name not in self and "grid()" in self._known and name.endswith("]"):
                whole, labels = split_index(name)
                if labels:
                    return self["grid()"]().pick(self[whole], *labels, what=repr(whole))
            if name not in self:
                raise unknown_name(self._kind, name, [*self._order, *self._extra])
            if name in self._pending:
                cycle = [*self._pending[self._pending.index(name) :], name]
                raise ModelError(f"{name!r} depends on itself: {' -> '.join(cycle)}", culprit=name)
            self._pending.append(name)
            try:
                self._known[name] = self._compute(name)
            finally:
                self._pending.pop()
        return self._known[name]

    def __getattr__(self, name: str) -> Any:
        return self[f"{name}()" if f"{name}()" in self._known and name not in self else name]

    def __contains__(self, name: object) -> bool:
        return name in self._order or name in self._extra

    def __iter__(self) -> Iterator[Any]:
        return (self[name] for name in self._order)

    def __len__(self) -> int:
        return len(self._order)

    def __jax_array__(self) -> jax.Array:
        return self[:]

    def __repr__(self) -> str:
        return f"<{self._kind}s {', '.join(self._order)}>"
