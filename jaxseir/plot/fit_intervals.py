"""A profile likelihood, and draws of the estimates."""

import math

import numpy as np
from matplotlib.figure import Figure

from jaxseir.inference.sampling.samples import Samples
from jaxseir.inference.uncertainty.optimum import normal_quantile
from jaxseir.inference.uncertainty.profiles import Profile
from jaxseir.plot.style import colour, literal, new_figure, panels, styled

PANELS_DRAWN = 16


def plot_profile(profile: Profile) -> Figure:
    figure, (axes,) = panels()
    lost = profile.log_likelihoods - profile.log_likelihoods.max()
    limit = normal_quantile(profile.level) ** 2 / 2
    near = lost > -4 * limit
    axes.plot(profile.values[near], lost[near], ".-")
    if not profile.corrected:
        axes.axhline(-limit, color="grey", linestyle=":")
    for end in profile.interval:
        if np.isfinite(end):
            axes.axvline(end, color=colour(1), linewidth=1)
    axes.set(xlabel=literal(profile.name), ylabel="log-likelihood, from its best")
    axes.set_title(literal(profile.summary()), loc="left", fontsize=11)
    return figure


def plot_samples(samples: Samples) -> Figure:
    shown = list(samples.to_frame().items())[:PANELS_DRAWN]
    across = min(len(shown), 4 if len(shown) > 6 else 3)
    down = math.ceil(len(shown) / across)
    figure = new_figure(3 * across, 0.6 + 2.2 * down)
    for at, (name, column) in enumerate(shown):
        axes, draws = styled(figure.add_subplot(down, across, at + 1)), column.dropna().to_numpy()
        axes.hist(draws, bins=40 if np.ptp(draws) > 1e-9 * abs(draws[0]) else 1, color=colour(0))
        axes.set(xlabel=literal(name), yticks=[])
    figure.suptitle(samples.title, x=0.01, ha="left")
    return figure
