import http.server
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

import jaxseir as js

SMALL = {"model": "sir", "times": list(range(0, 101, 10))}


def test_the_token(strict):
    with httpx.Client(base_url=strict.url, trust_env=False) as stranger:
        for given in ("", "Bearer", "Bearer wrong", f"Basic {strict.token}", b"Bearer \xe9"):
            for route in ("/v1/models", "/v1/jobs", "/metrics"):
                assert stranger.get(route, headers={"Authorization": given}).status_code == 401
        assert stranger.post("/v1/simulate", json=SMALL).headers["WWW-Authenticate"] == "Bearer"
        assert [stranger.get(route).status_code for route in ("/", "/healthz")] == [200, 200]
    assert strict.ask("simulate", **SMALL)["ok"]
    assert strict.token not in strict.log


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--host", "0.0.0.0"], "needs a token"),
        (["--host", "::"], "needs a token"),
        (["--token", " "], "token must"),
        (["--limit", "queu=3"], "Did you mean 'queue'"),
        (["--limit", "queue=nan"], "above 0"),
    ],
)
def test_settings_that_are_refused(cli, monkeypatch, flags, words):
    monkeypatch.delenv("JAXSEIR_TOKEN", raising=False)
    monkeypatch.setattr("jaxseir.service.server.serve", lambda _: pytest.fail("it started"))
    code, _, error = cli("serve", *flags)
    assert code == 2
    assert words in error


def test_a_port_in_use(cli, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        code, _, error = cli("serve", "--port", taken.getsockname()[1], "--store", tmp_path)
    assert code == 2
    assert "cannot listen" in error


def test_host_and_origin(server, strict):
    def status(target, **headers):
        return target.post("/v1/simulate", SMALL, headers=headers).status_code

    for host in ("rebound.example", "localhost.rebound.example", "epi.example", "[", ""):
        assert status(server, Host=host) == 403
    for origin in ("http://foreign.example", "null", "http://127.0.0.1:1", f"{server.url}.example"):
        assert status(server, Origin=origin) == 403
    assert status(server, Origin=server.url) == status(server, Host="localhost:80") == 200
    assert status(strict, Host="epi.example", Origin="https://epi.example") == 200
    assert "default-src 'self'" in server.get("/").headers["Content-Security-Policy"]


@pytest.fixture
def mock_site():
    """A site of our own on loopback, and the paths that it was asked for."""
    asked = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_error(404)

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as site:
        threading.Thread(target=site.serve_forever, args=[0.05], daemon=True).start()
        yield f"http://127.0.0.1:{site.server_port}", asked
        site.shutdown()


def test_no_request_reads_a_file_fetches_a_url_or_runs_code(server, sir_text, mock_site):
    site, asked = mock_site
    # The files are sound, and in the server's working folder: only a refusal keeps them unread.
    model, table, made = (server.folder / name for name in ("m.toml", "c.csv", "made"))
    model.write_text(sir_text)
    table.write_text("day,cases\n1,31337\n2,31338\n")
    (matrix := server.folder / "k.csv").write_text("31337\n")

    def sbml(address):
        entity = f'<?xml version="1.0"?><!DOCTYPE sbml [<!ENTITY x SYSTEM "{address}">]>\n'
        return (
            f'{entity}<sbml level="3" version="1"><model id="m"><notes>&x;</notes></model></sbml>'
        )

    models = [str(model), "m.toml", f"{site}/m.toml", sbml(table.as_uri()), sbml(site)]
    models += [f'extends = "{source}"\n' for source in (model, "m.toml", site)]
    models += [{"extends": str(model)}]
    models += [sir_text.replace("N = 1000", f'N = "{source}"') for source in (matrix, "k.csv")]
    models += [sir_text.replace("gamma * I", f"open('{made}', 'w')")]
    jobs = [{"task": "simulate", "model": each} for each in models]
    jobs += [{"task": "simulate", "model": "sir", "values": {"beta": v}} for v in ("k.csv", site)]
    varied = {"task": "ensemble", "model": "sir", "vary": {"beta": "uniform(0, 1)"}}
    jobs += [varied | {field: str(made)} for field in ("members", "checkpoint")]
    jobs += [{"task": "data", "data": {"file": each}} for each in (str(table), "c.csv", site)]
    for job in jobs:
        for route in (f"/v1/{job['task']}", "/v1/jobs"):
            response = server.post(route, job)
            assert response.status_code == 422, job
            assert "31337" not in response.text
    assert (asked, made.exists()) == ([], False)
    assert server.get("/page/%2e%2e/app.py").status_code == 404


@pytest.mark.parametrize(
    ("route", "change", "status", "limit"),
    [
        ("simulate", {"values": {"beta": [0.25] * 20_000}}, 413, "body_bytes"),
        ("jobs", {"values": {"beta": [0.25] * 20_000}}, 413, "body_bytes"),
        ("simulate", {"model": 'extends = "sir"\n' + "#" * 2000}, 413, "model_bytes"),
        ("jobs", {"model": 'extends = "seir"\n[stages]\nE = 20\n'}, 422, "model_states"),
        ("simulate", {"values": {"beta": [0.3] * 100}}, 422, "quick_numbers"),
        ("simulate", {"times": list(range(1001))}, 422, "quick_numbers"),
        ("simulate", {"stochastic": True, "replicates": 10**9}, 422, "quick_numbers"),
        ("sensitivity", {"task": "sensitivity", "times": list(range(200))}, 422, "quick_numbers"),
        ("ensemble", {"task": "ensemble", "vary": {"I": "uniform(1, 9)"}}, 422, "quick_numbers"),
        ("jobs", {"values": {"beta": [[0.3]] * 1000, "I": [1] * 1000}}, 422, "job_numbers"),
        ("jobs", {"task": "ensemble", "n": 2_000_000}, 422, "job_members"),
    ],
)
def test_a_refusal_names_its_limit(strict, route, change, status, limit):
    response = strict.post(f"/v1/{route}", {"task": "simulate"} | SMALL | change)
    assert (response.status_code, response.json()["limit"]) == (status, limit)
    assert f"{limit} is {strict.get('/v1/limits').json()[limit]:,.0f}" in response.json()["detail"]


def test_a_body_of_undeclared_length_is_limited_too(strict):
    response = strict.http.post("/v1/simulate", content=iter([b" " * 30_000] * 2))
    assert (response.status_code, response.json()["limit"]) == (413, "body_bytes")


def test_a_client_that_sends_all_before_it_listens_hears_why_it_was_refused(strict):
    job = {"task": "data", "data": {"text": "1\n" * 10**7}}
    with pytest.raises(js.InputError, match="body_bytes"):
        strict.client.submit(job)
    with pytest.raises(js.ServiceError, match="token"):
        js.Client(strict.url, token="wrong").submit(job)


def test_the_limit_on_a_result(strict):
    state = strict.wait(strict.submit(SMALL | {"task": "simulate", "values": {"I": [7] * 900}}))
    assert state["status"] == "failed"
    assert "result_bytes" in state["error"]


def test_the_limit_on_the_queue(strict, runaway):
    names = [strict.submit(runaway) for _ in range(2)]
    full = strict.post("/v1/jobs", runaway)
    assert (full.status_code, full.json()["limit"]) == (429, "queue")
    assert full.headers["Retry-After"]
    assert strict.delete(f"/v1/jobs/{names.pop()}").json()["status"] == "cancelled"
    for name in (strict.submit(runaway), *names):
        strict.delete(f"/v1/jobs/{name}")


def test_the_limit_on_requests_in_progress(strict, eventually):
    strict.ask("simulate", **SMALL)
    with ThreadPoolExecutor(6) as pool, strict.paused("quick"):
        sent = [pool.submit(strict.post, "/v1/simulate", SMALL) for _ in range(6)]
        eventually(lambda: sum(each.done() for each in sent) >= 3)
    answers = sorted(
        (each.result().status_code, each.result().json().get("limit")) for each in sent
    )
    assert answers == [(200, None)] * 3 + [(429, "waiting")] * 3
