"""Programs under keys that callers give, for the verbs that do not use `mapping` yet."""

from typing import Any

import numpy as np

from jaxseir.core.cache import Cache
from jaxseir.core.options import SolveOptions
from jaxseir.runtime.mapping import map_in_lanes

LANES = 64
remembered = Cache(48).get


class _Keyed:
    def __init__(self, key: Any, function: Any) -> None:
        self.key, self.function = key, function

    def _cache_key(self) -> Any:
        return self.key

    def __call__(self, own: Any, shared: Any) -> Any:
        return self.function(shared[0] | own, shared[1])


def map_members(
    key: Any,
    function: Any,
    members: Any,
    shared: Any = None,
    *,
    lanes: Any = None,
    dtype: Any = np.float64,
    device: Any = None,
    workers: Any = None,
    on_progress: Any = None,
) -> Any:
    common = {name: a[0] for name, a in members.items() if a.ndim > 2 and len(a) == 1}
    own = {name: a for name, a in members.items() if name not in common}
    lanes = lanes or (1 if all(len(a) == 1 for a in own.values()) else LANES)
    options = SolveOptions(dtype=np.dtype(dtype).name, device=device, workers=workers)
    return map_in_lanes(_Keyed(key, function), own, (common, shared), options, lanes, on_progress)[
        0
    ]
