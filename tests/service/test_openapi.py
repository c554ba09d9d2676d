import subprocess
import sys

from jaxseir.jobs import TASKS


def test_the_description_covers_every_task(server):
    description = server.get("/openapi.json").json()
    body = description["paths"]["/v1/jobs"]["post"]["requestBody"]["content"]["application/json"]
    schemas = description["components"]["schemas"]
    kinds = [schemas[choice["$ref"].rpartition("/")[2]] for choice in body["schema"]["oneOf"]]
    assert [kind["properties"]["task"]["default"] for kind in kinds] == list(TASKS)


def test_schemathesis_finds_no_fault(server, tmp_path):
    checks = "not_a_server_error,status_code_conformance,content_type_conformance"
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{server.url}/openapi.json"]
    command += [f"--checks={checks},response_schema_conformance", "--phases=examples,fuzzing"]
    command += ["--max-examples=12", "--seed=1", "--request-timeout=900"]
    command += ["--suppress-health-check=all"]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stdout[-6000:] + ended.stderr[-2000:]
    assert "Traceback" not in server.log
