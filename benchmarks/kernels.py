"""Count the kernels that a GPU launches in one step, from the text of a compiled program."""

import re

STEP = "time_step"
"""The name of the scope that a step is traced in."""

_LAUNCH = re.compile(r"[\]})] (?:fusion|custom-call|copy|sort|triangular-solve|cholesky)\(")
_RUNS = re.compile(r"[\]})] (?:while|call|conditional)\((.*?)(?:metadata=|$)", re.M)
_LOOP = re.compile(r'condition=(%[\w.-]+), body=(%[\w.-]+), metadata={op_name="([^"]*)"')
_NAME = re.compile(r"%[\w.-]+")


def kernels_a_step(text: str) -> list[int]:
    """For each loop over steps: the launches of its body and its test, with inner loops once."""
    parts = re.split(r"\n(?:ENTRY )?(?=%)", text)
    computations = {part.partition(" ")[0]: part for part in parts}

    def launches(name: str) -> int:
        lines = computations.get(name, "")
        inner = [each for line in _RUNS.findall(lines) for each in _NAME.findall(line)]
        return len(_LAUNCH.findall(lines)) + sum(map(launches, inner))

    return [
        launches(condition) + launches(body)
        for condition, body, scope in _LOOP.findall(text)
        if re.search(rf"{re.escape(scope)}/body/(?:(?!while/)[^\"])*{STEP}", text)
    ]
