"""SBML's `delay`, as ours: that reads a name, a fixed time ago."""

from jaxseir.formats.expressions.arithmetic import Node
from jaxseir.formats.expressions.trees import TIME, make, substitute
from jaxseir.formats.sbml.mathml import refused, symbol
from jaxseir.formats.sbml.reading import Source
from jaxseir.formats.sbml.symbols import changing, read_by, replaced, rewrite, varies, written_out


def has_delay(tree: Node) -> bool:
    return any(node.op == "delay" for node in tree.walk())


def name_delays(source: Source) -> bool:
    """Give a rule to each formula that is delayed, and say whether there is any."""
    if not any(map(has_delay, source.formulas())):
        return False
    rules, moving, names = written_out(source), changing(source), dict[Node, str]()
    # An initial assignment holds at all times before the start, and not only at 0.
    starts = {name: replaced(tree, rules) for name, tree in source.starts.items()}
    timed = {name for name, tree in starts.items() if TIME in tree.walk()}
    while more := {name for name, tree in starts.items() if read_by(tree) & timed} - timed:
        timed |= more

    def named(node: Node) -> Node | None:
        if node.op != "delay":
            return None
        what, lag = (replaced(arg, rules) for arg in node.args)
        if varies(lag, moving) or has_delay(lag):
            return refused("a delay whose length varies")
        if has_delay(what):
            return refused("a delay of a delay")
        if read_by(what) & timed:
            return refused("a delay of a value whose initial assignment reads the time")
        if not varies(what, moving):
            return node.args[0]
        if node.args[0].op == "symbol":
            return make("delay", node.args[0], lag)
        if what not in names:
            names[what] = source.new_name(f"delayed{len(names) + 1}")
        return make("delay", symbol(names[what]), lag)

    rewrite(source, lambda tree: substitute(tree, named))
    source.rules |= {name: what for what, name in names.items()}
    return True
