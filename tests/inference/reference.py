"""Synthetic outbreaks and their likelihoods, by SciPy alone."""

import numpy as np
from scipy import integrate, optimize, stats

FIXED = {"S": 100_000, "gamma": 0.2}
BETA, SEED = 0.5, 20.0
DAYS = np.arange(1.0, 51)


def sir(times, beta=BETA, I=SEED, S=FIXED["S"], gamma=FIXED["gamma"]):
    """S, I and R at `times`, from t = 0. `beta` may be a function of t."""

    def field(t, y):
        infection = (beta(t) if callable(beta) else beta) * y[0] * y[1] / y.sum()
        return [-infection, infection - gamma * y[1], gamma * y[1]]

    accuracy = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-11}
    return integrate.solve_ivp(field, (0, times[-1]), [S, I, 0], t_eval=times, **accuracy).y


def infections(times=DAYS, *values, **named):
    """Since the time before, or since 0."""
    return -np.diff(sir(np.append(0, times), *values, **named)[0])


def noisy(mean, dispersion=20, seed=0):
    return np.random.default_rng(seed).negative_binomial(
        dispersion, dispersion / (dispersion + mean)
    )


def log_likelihood(family, y, mean, spread=None):
    rows = {
        "poisson": lambda: stats.poisson.logpmf(y, mean),
        "negbin": lambda: stats.nbinom.logpmf(y, spread, spread / (spread + mean)),
        "normal": lambda: stats.norm.logpdf(y, mean, spread),
        "lognormal": lambda: stats.lognorm.logpdf(y, spread, scale=mean),
    }[family]()
    return rows[~np.isnan(y)].sum()


def curvature(function, x, step=1e-3):
    """The gradient and the Hessian of `function` by the logarithms of `x`."""
    steps = step * np.eye(len(x))

    def at(offset):
        return function(*(x * np.exp(offset)))

    gradient = np.array([at(u / 10) - at(-u / 10) for u in steps]) / (step / 5)
    hessian = [[at(u + v) - at(u - v) - at(v - u) + at(-u - v) for v in steps] for u in steps]
    return gradient, np.array(hessian) / (4 * step**2)


def assert_is_the_optimum(fit, function):
    """`function`, of the estimates in their order, agrees with the fit and is level there."""
    x = np.array([row.estimate for row in fit.table])
    assert fit.converged
    assert abs(function(*x) - fit.log_likelihood) < 1e-3
    gradient = optimize.approx_fprime(np.log(x), lambda z: function(*np.exp(z)), 1e-7)
    errors = np.array([row.error for row in fit.table]) / x
    assert np.all(np.abs(gradient * errors) < 0.02), gradient * errors
