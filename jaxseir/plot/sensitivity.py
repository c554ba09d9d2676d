"""Tornadoes and curves of elasticities, thresholds, and what data could determine."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxseir.core.display import number
from jaxseir.core.errors import SolveError
from jaxseir.plot.ensemble import PANELS_DRAWN, wrapped_panels
from jaxseir.plot.style import COLOURS, INK, along_time, colour, fan, literal, panels, time_label
from jaxseir.studies.identifiability import ROUGHLY, WELL, Identifiability
from jaxseir.studies.local_sensitivity.result import Sensitivity
from jaxseir.studies.thresholds import Threshold

BARS_DRAWN = 12
CURVES_DRAWN = 6
BANDS = (0.05, 0.5, 0.95)


def plot_sensitivity(result: Sensitivity, names: Sequence[str]) -> Figure:
    """A batch is drawn as its median and the middle 90% of its members."""
    names = names[:PANELS_DRAWN]
    figure, axes = wrapped_panels(len(names))
    for panel, name in zip(axes, names, strict=True):
        level, changes = result._overall(name)
        good = np.isfinite(level).all(1)
        if not good.any():
            raise SolveError("every member failed, so there is nothing to draw")
        level = level[good]
        changes = {"initial " * (by in result.initial) + by: c[good] for by, c in changes.items()}
        if level.shape[1] == 1:
            _tornado(panel, name, level[:, 0], changes)
        else:
            _curves(
                panel, name, along_time(panel, result.start_date, np.asarray(result.times)), changes
            )
            panel.set_xlabel(time_label(result.start_date))
    members = ": median and 90% of members" if np.ndim(result.status) else ""
    figure.suptitle(literal(f"Sensitivity of {result.name}{members}"), x=0.01, ha="left")
    return figure


def _strongest(quantiles: dict[str, np.ndarray], count: int) -> list[str]:
    """From the largest effect down. Those with none are left out, unless that is all of them."""
    sizes = {by: np.nan_to_num(np.abs(bands)).max() for by, bands in quantiles.items()}
    order = sorted(quantiles, key=lambda by: -np.abs(quantiles[by][1]).max())
    return ([by for by in order if sizes[by] > 1e-9 * max(sizes.values())] or order)[:count]


def _tornado(axes: Axes, name: str, level: np.ndarray, changes: dict[str, np.ndarray]) -> None:
    size = np.where(level == 0, np.inf, level)
    quantiles = {by: np.quantile(change[:, 0] / size, BANDS) for by, change in changes.items()}
    order = _strongest(quantiles, BARS_DRAWN)[::-1]
    low, middle, high = np.transpose([quantiles[by] for by in order])
    whiskers = (middle - low, high - middle) if len(level) > 1 else None
    shades = [COLOURS[2] if value > 0 else COLOURS[0] for value in middle]
    bars = axes.barh([*map(literal, order)], middle, xerr=whiskers, color=shades, ecolor=INK)
    axes.bar_label(bars, [f"{round(v, 2) + 0:g}" for v in middle], padding=3, fontsize=8)
    axes.axvline(0, color=INK, linewidth=0.8)
    axes.use_sticky_edges = False
    axes.margins(x=0.15)
    axes.grid(False, axis="y")
    axes.set_xlabel("elasticity")
    axes.set_title(literal(f"{name} = {number(np.median(level), 4)}"), loc="left")


def _curves(axes: Axes, name: str, times: np.ndarray, changes: dict[str, np.ndarray]) -> None:
    """In the output's own units, since an elasticity is largest where the output is negligible."""
    quantiles = {by: np.quantile(change / 100, BANDS, axis=0) for by, change in changes.items()}
    for by in _strongest(quantiles, CURVES_DRAWN):
        place = list(quantiles).index(by)
        fan(axes, times, quantiles[by], colour(place), literal(by))
        axes.lines[-1].set_linestyle(("-", "--", ":")[place // len(COLOURS) % 3])
    axes.axhline(0, color=INK, linewidth=0.8)
    axes.set_ylabel("change for 1% more")
    axes.set_title(literal(name), loc="left")
    axes.legend(frameon=False, fontsize=9, loc="upper left", bbox_to_anchor=(1, 1))


def plot_threshold(result: Threshold) -> Figure:
    figure, (axes,) = panels()
    width = result.scanned.shape[-1]
    members = zip(
        result.scanned.reshape(-1, width)[:BARS_DRAWN],
        result.scanned_measures.reshape(-1, width),
        np.ravel(result.value),
        strict=False,
    )
    for tried, found, value in members:
        x, y = np.append(tried, value), np.append(found, result.target)
        order = [at for at in np.argsort(x) if abs(y[at]) < 1e100 and np.isfinite(x[at])]
        axes.plot(x[order], y[order], color=COLOURS[0], linewidth=1.4)
    value, now = np.ravel(result.value)[:BARS_DRAWN], np.ravel(result.present)[:BARS_DRAWN]
    axes.axhline(result.target, color=INK, linestyle=":")
    label = f"threshold {number(value[0])}" if value.size == 1 else "thresholds"
    axes.plot(value, np.full(value.size, result.target), "o", color=COLOURS[2], label=label)
    present = np.ravel(result.present_measure)[:BARS_DRAWN]
    axes.plot(now, present, "s", color=INK, label="now")
    # The search may have ranged far, so show the part that holds the answer.
    ends = np.concatenate([value, now])
    low, high = np.nanmin(ends), np.nanmax(ends)
    margin = 0.6 * (high - low) or 0.5 * abs(high) or 1
    axes.set_xlim(max(low - margin, result.scanned.min()), min(high + margin, result.scanned.max()))
    heights = np.append(present[np.abs(present) < 1e100], result.target)
    margin = 0.8 * np.ptp(heights) or 0.5 * abs(result.target) or 1
    floor = max(heights.min() - margin, np.nanmin(result.scanned_measures, initial=result.target))
    axes.set_ylim(floor - margin / 20, heights.max() + margin)
    axes.set_xlabel(literal(f"factor on {result.parameter}" if result.factor else result.parameter))
    axes.set_ylabel(literal(result.measure))
    axes.set_title(literal(f"{result.name}: {result.measure} = {result.target:g}"), loc="left")
    axes.legend(frameon=False)
    return figure


def plot_identifiability(result: Identifiability) -> Figure:
    figure, (alone, together) = panels(1, 2)
    _errors(alone, {k: v for k, v in result.relative_errors.items() if not np.isnan(v)})
    _errors(together, {str(each): each.relative_error for each in result.combinations})
    alone.set_title("each value", loc="left")
    together.set_title("combinations", loc="left")
    title = f"What {result.rows:,} observations of {result.name} could determine"
    figure.suptitle(literal(title), x=0.01, ha="left")
    return figure


def _errors(axes: Axes, errors: dict[str, float]) -> None:
    least, most = 1e-4, 100
    shown = list(errors.items())[: 2 * BARS_DRAWN][::-1]
    labels = [literal(name if len(name) < 48 else f"{name[:44]} ...") for name, _ in shown]
    sizes = np.array([error for _, error in shown])
    shades = [COLOURS[3 if e <= WELL else 1 if e <= ROUGHLY else 2] for e in sizes]
    bars = axes.barh(labels, np.clip(sizes, least, most) - least, left=least, color=shades)
    texts = [f"{number(100 * e, 2)}%" if np.isfinite(e) else "not at all" for e in sizes]
    axes.bar_label(bars, texts, padding=3, fontsize=8)
    axes.set(xscale="log", xlim=(least, 30 * most), xlabel="relative standard error")
    axes.set_xticks([1e-4, 1e-2, 1, 100], ["0.01%", "1%", "100%", "10,000%"])
    axes.minorticks_off()
    axes.grid(False, axis="y")
