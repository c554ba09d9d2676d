"""Figures of results. Each module is imported when its first figure is asked for."""

import pkgutil
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIGURES = {
    "Analysis": "phase:plot_analysis",
    "Backtest": "scores:plot_backtest",
    "Comparison": "ensemble:plot_comparison",
    "ControlPlan": "control:plot_plan",
    "Counts": "counts:plot_counts",
    "Curves": "bifurcation:plot_curves",
    "Diagram": "bifurcation:plot_diagram",
    "Ensemble": "ensemble:plot_ensemble",
    "Fit": "fit:plot_fit",
    "Fits": "fit:plot_fits",
    "FlowDiagram": "paper:plot_flows",
    "Forecast": "fit:plot_forecast",
    "Forecasts": "sheet:plot_forecasts",
    "Formulas": "paper:plot_elasticities",
    "Identifiability": "sensitivity:plot_identifiability",
    "LyapunovCheck": "analysis:plot_lyapunov",
    "Numbers": "analysis:plot_numbers",
    "ParameterMap": "analysis:plot_map",
    "Predictive": "predictive:plot_predictive",
    "Peak": "track:plot_peak",
    "Profile": "fit_intervals:plot_profile",
    "Run": "series:plot_run",
    "Samples": "fit_intervals:plot_samples",
    "Scores": "scores:plot_scores",
    "Sensitivity": "sensitivity:plot_sensitivity",
    "Sobol": "sobol:plot_sobol",
    "Threshold": "sensitivity:plot_threshold",
    "Track": "track:plot_track",
    "Tracks": "fit:plot_fits",
}


def draw(result: object, *arguments: object, **keywords: object) -> "Figure":
    name = next(kind.__name__ for kind in type(result).__mro__ if kind.__name__ in _FIGURES)
    return pkgutil.resolve_name(f"{__name__}.{_FIGURES[name]}")(result, *arguments, **keywords)
