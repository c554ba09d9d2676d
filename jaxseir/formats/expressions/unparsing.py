"""A tree as text, for printing a model whose source had none."""

from jaxseir.formats.expressions.arithmetic import COMPARISONS, Node

_INFIX = {
    **{op: (f" {sign} ", 4) for op, sign in COMPARISONS.items()},
    "or": (" or ", 1),
    "and": (" and ", 2),
    "add": (" + ", 5),
    "mul": (" * ", 6),
    "div": (" / ", 6),
}
_UNARY, _POWER, _ATOM = 7, 8, 9


def as_text(node: Node, tightness: int = 0) -> str:
    """In brackets, if it binds less tightly than its surroundings."""
    text, own = _bare(node)
    return text if own >= tightness else f"({text})"


def _bare(node: Node) -> tuple[str, int]:
    op, args = node.op, node.args
    if node.scalar is not None:
        return f"{node.scalar:.12g}", _UNARY if node.scalar < 0 else _ATOM
    if not args:
        return {"time": "t", "initial": f"{node.name}(0)"}.get(op, node.name), _ATOM
    if op in _INFIX:
        sign, own = _INFIX[op]
        first = as_text(args[0], own + (op in COMPARISONS))
        parts = [first, *(as_text(arg, own + (op != "mul")) for arg in args[1:])]
        return sign.join(parts).replace(" + -", " - "), own
    if op == "pick":
        return f"{as_text(args[0], _ATOM)}[{', '.join(arg.name for arg in args[1:])}]", _ATOM
    if op == "snap":
        return _bare(args[0])
    if op == "neg":
        return f"-{as_text(args[0], 6)}", 6
    if op == "not":
        return f"not {as_text(args[0], 3)}", 3
    if op == "pow":
        return f"{as_text(args[0], _ATOM)}^{as_text(args[1], _UNARY)}", _POWER
    if op == "if":
        return f"{as_text(args[1], 1)} if {as_text(args[0], 1)} else {as_text(args[2])}", 0
    return f"{node.name or op}({', '.join(map(as_text, args))})", _ATOM
