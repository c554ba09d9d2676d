"""`jaxseir doctor`: what is installed, and whether every device and back end solves rightly."""

import json
import os
import platform
import time
from contextlib import suppress
from importlib import metadata
from typing import TYPE_CHECKING, Annotated, NamedTuple

from typer import Option

import jaxseir as js
from jaxseir.cli.deliver import note, noting_warnings
from jaxseir.core.errors import SolveError
from jaxseir.core.options import Device
from jaxseir.runtime import disk

if TYPE_CHECKING:
    import numpy as np

    from jaxseir.core.records import Record

LIBRARIES = ("jaxlib", "jax-cuda12-plugin", "jax-cuda13-plugin", "llvmlite", "scipy", "dask")
TIMES = range(0, 141, 7)
BETAS = [0.3 + step / 200 for step in range(61)]
"""Members take these in turn. Their count is prime, so each falls in every lane."""
CONTACT = 1.0004
"""With the 10 bits that a GPU's fast matrix products keep, this would be 1."""
MODEL = """
infected = ["E", "I"]
parameters = {{ beta = 0.5, C = {contacts} }}
compartments = {{ S = 990, E = 0, I = 10, R = 0 }}
flows.infection = {{ from = "S", to = "E", rate = "beta * S * ({force}) / 1000" }}
flows.onset = {{ from = "E", to = "I", rate = "E / 3" }}
flows.recovery = {{ from = "I", to = "R", rate = "I / 5" }}
"""


class Case(NamedTuple):
    """One SEIR epidemic, in each of its `groups`. It takes a `share` of the members."""

    name: str
    tolerance: float
    share: float = 1
    groups: int = 1
    solver: str = "auto"
    dtype: str = "float64"

    def model(self) -> str:
        if self.groups == 1:
            return MODEL.format(contacts=CONTACT, force="C * I")
        contacts = [[CONTACT / self.groups] * self.groups] * self.groups
        labels = json.dumps([str(group) for group in range(self.groups)])
        return MODEL.format(contacts=contacts, force="C @ I") + f"groups.age = {labels}"


CASES = (
    Case("explicit", 1e-5),
    Case("implicit", 1e-5, 1 / 16, solver="implicit"),
    Case("16 groups, float32", 2e-4, 1 / 16, groups=16, dtype="float32"),
)


def doctor(
    n: Annotated[int, Option("-n", min=1, max=10**7, help="Members in the largest batch.")] = 2**16,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
) -> None:
    """Show versions, devices and caches. Check and time solves on each device and back end."""
    found, absent = _devices()
    report = {
        "versions": _versions(),
        "devices": [_described(device) for device in found],
        "absent": absent,
        "cache": _cache(),
    }
    if not as_json:
        print(_setting(report), end="\n\n", flush=True)
    exact, solves = _exact(), []
    for device in found:
        for backend in ("native", "xla") if device.platform == "cpu" else ("xla",):
            note(f"Solving on {_name(device)} with {backend}")
            solves += [_tried(case, n, device, backend, exact) for case in CASES]
    wrong = [f"{s['case']} on {s['device']} with {s['backend']}" for s in solves if not s["ok"]]
    report |= {"solves": solves, "ok": bool(solves) and not wrong}
    print(json.dumps(report, allow_nan=False) if as_json else _table(solves))
    if not report["ok"]:
        raise SolveError(f"these disagree: {'; '.join(wrong)}" if wrong else "JAX finds no device")


def _versions() -> dict[str, str]:
    from jaxseir.jobs import versions

    found = versions() | {"python": platform.python_version()}
    for name in LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def _devices() -> tuple[list[Device], dict[str, str]]:
    """The devices, and JAX's reason for any kind that it lacks."""
    import jax

    found, absent = [], {}
    for kind in ("cpu", "gpu"):
        try:
            found += jax.local_devices(backend=kind)
        except RuntimeError as error:
            absent[kind] = str(error)
    return found, absent


def _name(device: Device) -> str:
    return f"{device.platform}:{device.id}"


def _described(device: Device) -> "Record":
    from jaxseir.core.machine import cores

    if device.platform == "cpu":
        return {"name": _name(device), "kind": f"{platform.machine()}, {cores()} cores"}
    room = (device.memory_stats() or {}).get("bytes_limit", 0)
    return {"name": _name(device), "kind": f"{device.device_kind}, {room / 1e9:.1f} GB for JAX"}


def _cache() -> "Record":
    folder, sizes = disk.folder(), [stat.st_size for stat in disk.entries().values()]
    places = (folder.absolute(), *folder.absolute().parents) if folder else ()
    nearest = next(filter(os.path.exists, places), "")
    return {
        "folder": folder and str(folder),
        "writable": os.path.isdir(nearest) and os.access(nearest, os.W_OK),
        "programs": len(sizes),
        "bytes": sum(sizes),
        "jax_folder": disk.jax_folder(),
    }


def _exact() -> "np.ndarray":
    """The infectious for each of `BETAS`, by SciPy, which shares no code with what is checked."""
    import numpy as np
    from scipy.integrate import odeint

    def derivative(y: np.ndarray, _: float, beta: float) -> list[float]:
        S, E, I = y
        infection = beta * CONTACT * S * I / 1000
        return [-infection, infection - E / 3, E / 3 - I / 5]

    runs = [odeint(derivative, [990, 0, 10], TIMES, (b,), rtol=1e-11, atol=1e-11) for b in BETAS]
    return np.array(runs)[..., 2]


def _tried(case: Case, n: int, device: Device, backend: str, exact: "np.ndarray") -> "Record":
    """Solve twice: the first call compiles, or reads the cache, and the second is timed."""
    import numpy as np

    turns = np.arange(max(int(n * case.share), 1)) % len(BETAS)
    row = {"case": case.name, "device": _name(device), "backend": backend, "members": len(turns)}
    model, values, seconds = js.load_model(case.model()), {"beta": np.take(BETAS, turns)}, []
    options = {"solver": case.solver, "dtype": case.dtype, "device": device, "backend": backend}

    def solve() -> "js.Run":
        began = time.perf_counter()
        run = js.simulate(model, values, times=TIMES, outputs="I", **options)
        seconds.append(time.perf_counter() - began)
        return run

    try:
        with noting_warnings():
            solve()
            run = solve()
    except (RuntimeError, ValueError, js.SolveError) as error:
        return row | {"ok": False, "remark": f"FAILED: {error}"}
    gaps = run["I"].reshape(len(turns), len(TIMES), -1) - exact[turns, :, None]
    error = float(np.max(np.abs(gaps)) / exact.max())
    ok, remark = error <= case.tolerance, f"WRONG: the limit is {case.tolerance:g}"
    if ok:
        remark = "" if run.backend == backend else f"llvmlite is unusable, so {run.backend} ran"
    timed = {"first_call_seconds": seconds[0], "members_a_second": len(turns) / seconds[1]}
    return (
        row | timed | {"error": error if np.isfinite(error) else None, "ok": ok, "remark": remark}
    )


def _setting(report: "Record") -> str:
    cache, versions = report["cache"], report["versions"]
    lines = [", ".join(f"{name} {version}" for name, version in versions.items())]
    lines += [f"{device['name']}: {device['kind']}" for device in report["devices"]]
    lines += [f"no {kind}: {reason}" for kind, reason in report["absent"].items()]
    held = f"{cache['folder']}, {cache['programs']:,} programs, {cache['bytes'] / 2**20:.1f} MiB"
    held += "" if cache["writable"] else ", cannot be written"
    lines.append(f"cache: {held if cache['folder'] else 'off'}")
    lines += [f"JAX's own cache: {cache['jax_folder']}"] if cache["jax_folder"] else []
    return "\n".join(lines)


def _table(solves: "list[Record]") -> str:
    from jaxseir.core.display import columns

    digits = {"first_call_seconds": 2, "members_a_second": 3, "error": 2}
    rows = [
        (
            *(solve[name] for name in ("case", "device", "backend", "members")),
            *(solve.get(k) and float(f"{solve[k]:.{kept}g}") for k, kept in digits.items()),
            solve["remark"] or "ok",
        )
        for solve in solves
    ]
    header = ("", "device", "back end", "members", "first call, s", "members a second", "error", "")
    return columns(header, rows) + "\n\nError is the largest gap from SciPy, over the highest peak."
