"""A client of `jaxseir serve`. It needs no extra."""

import csv
import io
import json
import os
import secrets
import time
from base64 import b64encode
from collections.abc import Mapping
from functools import partial
from http.client import HTTPException
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast
from urllib.error import HTTPError
from urllib.parse import quote, urlsplit
from urllib.request import ProxyHandler, Request, build_opener

import numpy as np

from jaxseir.core.errors import Code, Error, InputError, SolveError
from jaxseir.core.files import check_writable, written_whole
from jaxseir.core.progress import Progress, tracking
from jaxseir.core.records import Record, plain
from jaxseir.core.results import Result
from jaxseir.jobs import Context, Job, restore

if TYPE_CHECKING:
    from jaxseir.data import Counts
    from jaxseir.formats import ModelLike

_ENDED = ("done", "failed", "cancelled")
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_TICKS = 1000


class ServiceError(Error):
    """The server could not be reached, or would not answer. `status` is HTTP's, or None."""

    code = Code.SERVICE

    def __init__(self, message: str, status: int | None = None, **fault: str | None) -> None:
        super().__init__(message, **fault)
        self.status = status


class Client:
    """Runs jobs on a server, and gives back the results that the verbs give.

    Args:
        url: Where the server is.
        token: The server's token, by default that in `JAXSEIR_TOKEN`.
        timeout: The seconds to wait for one answer, and for a server that is restarting.

    Bad input raises `InputError`, a failed or cancelled job `SolveError`, and a server that cannot
    be reached or refuses for another reason `ServiceError`.
    """

    def __init__(
        self, url: str = "http://127.0.0.1:8000", token: str | None = None, timeout: float = 120
    ) -> None:
        self.url = (url if "://" in url else f"http://{url}").rstrip("/")
        parts = urlsplit(self.url)
        if parts.scheme not in ("http", "https") or not parts.hostname:
            raise InputError(f"url must be like 'http://127.0.0.1:8000', not {url!r}", field="url")
        self._token, self.timeout = token or os.environ.get("JAXSEIR_TOKEN"), timeout
        self._open = build_opener(ProxyHandler({} if parts.hostname in _LOOPBACK else None)).open

    def __repr__(self) -> str:
        return f"Client({self.url!r})"

    def run(self, job: object = None, /, *, progress: Progress = False, **fields: Any) -> Any:
        """Submit a job as `submit` does, and wait for its result. Ctrl-C cancels it."""
        name = self.submit(job, **fields)
        try:
            return self.result(name, progress=progress)
        except KeyboardInterrupt:
            self.cancel(name)
            raise

    def submit(self, job: object = None, /, *, key: str | None = None, **fields: object) -> str:
        """Queue a job, given as a mapping or by keywords, and give its id.

        It may hold arrays, data frames, `Counts`, `Series`, a `Fit` and a loaded model. A `Path`
        to a model, data, a saved fit or a saved track is read here and sent inline. A job that is
        sent again with the same `key` is not run again.
        """
        if isinstance(job, Job):
            job = job.model_dump(mode="json", exclude_none=True)
        if not isinstance(job, Mapping | None):
            raise InputError(f"a job is a mapping, such as {{'task': 'fit', ...}}, not {job!r:.40}")
        body = json.dumps(_inline({**(job or {}), **fields})).encode()
        headers = {"Idempotency-Key": quote(key or secrets.token_hex(16))}
        return json.loads(self._request("POST", "/v1/jobs", body, headers))["id"]

    def status(self, id: str) -> Record:
        """The job's `status`, its `progress` from 0 to 1, its `error` and its times."""
        return json.loads(self._request("GET", _route(id)))

    def cancel(self, id: str) -> Record:
        """Cancel a job that has not ended. One that has is left as it is."""
        try:
            return json.loads(self._request("POST", f"{_route(id)}/cancel"))
        except ServiceError as error:
            if error.status != 404:
                raise
        # The first release has no such route.
        ended = (state := self.status(id))["status"] in _ENDED
        return state if ended else json.loads(self._request("DELETE", _route(id)))

    def result(self, id: str, *, timeout: float | None = None, progress: Progress = False) -> Any:
        """Wait for a job and give its result, with the job's warnings.

        Raises:
            InputError: The job failed for what it was given.
            SolveError: It failed otherwise, or was cancelled.
            TimeoutError: It had not ended after `timeout` seconds. It goes on.
            ServiceError: The server has no such job, or cannot be reached.
        """
        self._wait(id, timeout, progress)
        return restore(json.loads(self._request("GET", f"{_route(id)}/result")), Context())

    def download(self, id: str, path: str | os.PathLike[str]) -> None:
        """Wait for a job, and write its result as CSV, Parquet or JSON, by the path's suffix."""
        kind = check_writable(path).suffix.lower()[1:]
        if kind not in ("csv", "parquet", "json"):
            raise InputError(f"{path}: the name must end in .csv, .parquet or .json")
        self._wait(id, None, False)
        content = self._request("GET", f"{_route(id)}/result?format={kind}")
        with written_whole(path) as draft:
            draft.write_bytes(content)

    def _wait(self, id: str, timeout: float | None, progress: Progress) -> None:
        began = answered = time.monotonic()
        state, shown = self.status(id), 0
        with tracking(progress, state["task"], _TICKS) as advance:
            while True:
                reached = max(int(state["progress"] * _TICKS), shown)
                advance(reached - shown)
                shown, waited = reached, time.monotonic() - began
                if state["status"] in _ENDED:
                    break
                if timeout is not None and waited > timeout:
                    raise TimeoutError(f"job {id} is still {state['status']} after {timeout:g} s")
                time.sleep(min(0.02 + waited / 10, 1))
                try:
                    state, answered = self.status(id), time.monotonic()
                except ServiceError as error:
                    restarting = error.status in (None, 502, 503, 504)
                    if not restarting or time.monotonic() - answered > self.timeout:
                        raise
        if state["status"] != "done":
            kind = InputError if state["bad_input"] else SolveError
            raise kind(state["error"] or f"job {id} was cancelled", **_fault(state))

    def _request(
        self,
        method: str,
        route: str,
        body: bytes | None = None,
        headers: dict[str, str] | None = None,
    ) -> bytes:
        request = Request(self.url + route, body, headers or {}, method=method)
        request.add_header("Content-Type", "application/json")
        if self._token:
            request.add_unredirected_header("Authorization", f"Bearer {self._token}")
        try:
            with self._open(request, timeout=self.timeout) as response:
                return response.read()
        except HTTPError as error:
            with error:
                raise _refusal(error) from None
        except (OSError, HTTPException) as error:
            why = getattr(error, "reason", error)
            raise ServiceError(f"no answer from {self.url} ({why})") from None


def _route(id: str) -> str:
    return f"/v1/jobs/{quote(id, safe='')}"


def _refusal(error: HTTPError) -> Error:
    try:
        problem = json.load(error)
        detail = str(problem["detail"])
    except (ValueError, KeyError, TypeError, OSError):
        problem, detail = {}, f"the server answered {error.code} {error.reason}"
    if error.code in (413, 422):
        return InputError(detail, **_fault(problem))
    return ServiceError(detail, error.code, **_fault(problem))


def _fault(problem: Record) -> dict[str, str | None]:
    """A server of the first release sends no code."""
    return {key: problem.get(key) for key in ("code", "field")}


def _inline(thing: Any, field: str = "job") -> Any:
    """A job's fields as JSON, with the content of each `Path` in place of its name."""
    from jaxseir.data import Counts

    if field in ("model", "extends") and not isinstance(thing, str | Mapping | None):
        return _model(thing)
    if isinstance(thing, Counts):
        return _counts(thing)
    if isinstance(counts := getattr(thing, "counts", None), Counts):  # A `Series`
        own = {name: given for name, given in vars(thing).items() if name != "counts"}
        if isinstance(trials := own["trials"], Counts):
            by_time = dict(zip(trials.times, trials.values, strict=True))
            own["trials"] = [by_time.get(t, np.nan * trials.values[0]) for t in counts.times]
        return _counts(counts) | _inline(own)
    if isinstance(thing, Result):
        return thing.to_dict()
    if isinstance(thing, Path):
        return _file(thing, field)
    if isinstance(thing, Mapping) or hasattr(thing, "columns"):
        entries = dict(cast(Any, thing))
        content = (
            _file(entries.pop("file"), "data") if isinstance(entries.get("file"), Path) else {}
        )
        return content | {str(key): _inline(value, key) for key, value in entries.items()}
    if isinstance(thing, list | tuple | range):
        return [_inline(entry, field) for entry in thing]
    if hasattr(thing, "__array__"):
        return plain(np.asarray(thing))
    if not isinstance(converted := plain(thing), str | int | float | None):
        message = f"{field}: a {type(thing).__name__} cannot be sent as JSON"
        raise InputError(message, code=Code.WRONG_TYPE, field=field)
    return converted


def _model(model: "ModelLike") -> object:
    """A model file goes with the content of the files that it names."""
    from jaxseir.formats import load_model, origin

    if (source := origin(load_model(model))) is None:
        raise InputError(
            "model: it was made or changed in Python, and code cannot be sent. Give a built-in's "
            "name, or a model file as its Path, its text or its tables",
            code=Code.UNSUPPORTED,
            field="model",
        )
    return source


def _counts(counts: "Counts") -> Record:
    given = counts.to_dict()
    source = {key: given[key] for key in ("times", "values", "period", "kind", "name")}
    if given["censored"]:
        source["censored"] = given["censored"]
    if given["spans"]:
        source["spans"] = given["spans"]
    elif before := given["before"]:  # Cumulative counts start from it.
        source |= {key: before[key] + given[key] for key in ("times", "values")}
        source["since"] = given["times"][0]
    if counts.groups:  # Only a table has labels.
        rows = zip(source.pop("times"), source.pop("values"), strict=True)
        table = csv.writer(text := io.StringIO(), quoting=csv.QUOTE_NONNUMERIC)
        table.writerow(["row's time", *counts.groups])
        table.writerows([time, *values] for time, values in rows)
        source |= {"text": text.getvalue(), "time": "row's time", "value": counts.groups}
        if not given["spans"] and all(str(time).endswith("-01") for time in given["times"]):
            source["dated_by"] = "end"  # In a file, such dates would begin their months.
    return source


def _file(path: Path, field: str) -> Record:
    refused = partial(InputError, code=Code.FILE, field=field)
    if field in ("table", "members", "checkpoint"):
        advice = "Give a data frame" if field == "table" else "Run this job with `jaxseir run`"
        raise refused(f"{field}: a server reads and writes no files. {advice}")
    try:
        raw = path.expanduser().read_bytes()
        if field in ("fit", "track"):
            return json.loads(raw)
    except OSError as error:
        raise refused(f"{field}: cannot read {path}: {error.strerror}") from None
    except ValueError:
        raise refused(f"{field}: {path} is not a saved {field}, since it is not JSON") from None
    return {"base64": b64encode(raw).decode(), "name": path.name}
