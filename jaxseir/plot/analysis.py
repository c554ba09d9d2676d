"""Two-parameter maps, numbers over a batch, and the search for a rise in a Lyapunov function."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from jaxseir.analysis.continuation.maps import ParameterMap, label_of
from jaxseir.analysis.reproduction.numbers import Numbers
from jaxseir.analysis.stability.lyapunov import LyapunovCheck
from jaxseir.plot.style import INK, colour, literal, panels


def plot_map(found: ParameterMap) -> Figure:
    figure, (axes,) = panels()
    (x_name, x), (y_name, y) = found.axes.items()
    levels = np.ma.masked_invalid(found.values.T)
    wide = levels.count() and 0 < 100 * levels.min() < levels.max()
    mesh = axes.pcolormesh(x, y, levels, norm=LogNorm() if wide else None, rasterized=True)
    figure.colorbar(mesh, label=literal(label_of(found.output)))
    if found.r0 is not None and (found.r0 > 1).any() and (found.r0 < 1).any():
        line = axes.contour(x, y, np.minimum(found.r0.T, 1e9), [1], colors="white")
        axes.clabel(line, fmt={1: "R0 = 1"}, fontsize=9)
    title = found.name
    if found.unstable is not None and found.unstable.any():
        axes.contourf(x, y, 1.0 * found.unstable.T, [0.5, 2], colors="none", hatches=["///"])
        title += ", hatched where unstable"
    for grid, scale in ((x, axes.set_xscale), (y, axes.set_yscale)):
        scale("log" if grid[0] > 0 and grid[-1] - grid[-2] > 3 * (grid[1] - grid[0]) else "linear")
    axes.set(xlabel=literal(x_name), ylabel=literal(y_name), xlim=x[[0, -1]], ylim=y[[0, -1]])
    axes.set_title(literal(title), loc="left")
    return figure


def plot_numbers(found: Numbers) -> Figure:
    """Against the first value that varies. With several, the members are not joined."""
    figure, (axes,) = panels()
    y = np.ravel(found.value)
    label, x = next(iter(found.varied.items()), ("member", np.arange(len(y))))
    order = np.argsort(x := np.ravel(x))
    axes.plot(x[order], y[order], ".-" if len(found.varied) == 1 else "o", color=colour(0))
    axes.set(xlabel=literal(label), ylabel=literal(found.quantity), ylim=(0, None))
    axes.set_title(literal(found.name), loc="left")
    return figure


def plot_lyapunov(check: LyapunovCheck) -> Figure:
    figure, (axes,) = panels()
    rising = (check.derivatives > 0) & (check.counterexample is not None)
    for chosen, shade, label in ((~rising, colour(0), "falls"), (rising, colour(2), "rises")):
        if chosen.any():
            axes.plot(
                check.levels[chosen], check.derivatives[chosen], ".", color=shade, label=label
            )
    axes.axhline(0, color=INK, linewidth=0.8)
    sizes = np.abs(check.derivatives[np.isfinite(check.derivatives)])
    if len(sizes) and sizes.max() > 100 * np.median(sizes) > 0:
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(np.quantile(sizes, 0.5))))
    axes.set(xlabel="V", ylabel="dV/dt")
    axes.set_title(literal(f"{check.name}: V in states spread over the region"), loc="left")
    axes.legend(frameon=False)
    return figure
