"""The line plots of the report and the comparison."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, Formatter, LogLocator, NullFormatter, StrMethodFormatter

from casa_hyperairi.arrays import Image, Vector
from casa_hyperairi.engine.diagnosis.amplitudes import Amplitudes
from casa_hyperairi.units import flux_unit


def pair() -> tuple[Figure, Sequence[Axes]]:
    """Return a figure of two plots side by side."""
    figure = Figure(figsize=(13.05, 4.5), dpi=110)
    figure.subplots_adjust(left=0.08, bottom=0.25, right=0.98, top=0.92, wspace=0.2)
    return figure, list(figure.subplots(1, 2))


def spectra_and_space(frequencies: Vector, fluxes: Mapping[str, Vector]) -> tuple[Figure, Axes]:
    """Return a figure with the spectra, unless there is one plane, and room for another plot."""
    if len(frequencies) == 1:
        figure = Figure(figsize=(6.8, 4.5), dpi=110)
        figure.subplots_adjust(left=0.15, bottom=0.25, right=0.97, top=0.92)
        return figure, figure.subplots()
    figure, (left, right) = pair()
    _spectra(left, frequencies, fluxes)
    return figure, right


def _spectra(axes: Axes, frequencies: Vector, fluxes: Mapping[str, Vector]) -> None:
    unit, size = flux_unit(max(np.nanmax(np.abs(flux)) for flux in fluxes.values()))
    for (name, flux), style in zip(fluxes.items(), ("o-", "s-", "k--"), strict=False):
        axes.plot(frequencies / 1e9, flux / size, style, markersize=4, label=name)
    axes.update_datalim([(float(frequencies[0]) / 1e9, 0)])
    axes.autoscale_view()
    axes.set(title="Integrated spectrum", xlabel="Frequency (GHz)", ylabel=f"Flux ({unit})")
    axes.ticklabel_format(useOffset=False)
    axes.locator_params(axis="x", nbins=6)
    legend(axes)


def histogram(axes: Axes, planes: Iterable[Image]) -> None:
    """Plot residuals that are in units of the noise against a Gaussian of unit variance."""
    # Bins widen away from zero, so one pass over the planes holds outliers of any size.
    edges = 4 * np.sinh(np.linspace(-16, 16, 641))
    counts = np.sum([np.histogram(plane[np.isfinite(plane)], edges)[0] for plane in planes], 0)
    total, widths = max(counts.sum(), 1), np.diff(edges)
    limit = max(6.0, np.abs(edges[1:][counts > 0]).max(initial=0) * 1.1)
    floor = min(1e-3, 0.3 / total / max(0.2, limit / 20))
    axes.stairs(counts / total / widths, edges, fill=True, alpha=0.6, label="residual")
    sigmas = np.linspace(-7, 7, 141)
    axes.plot(sigmas, np.exp(-(sigmas**2) / 2) / np.sqrt(2 * np.pi), "k", label="expected noise")
    axes.set(yscale="log", xlim=(-limit, limit), ylim=(floor, 1))
    axes.set(title="Residual histogram", xlabel="Residual / noise", ylabel="Probability density")
    legend(axes)


def distributions(axes: Axes, residuals: Mapping[str, Image]) -> None:
    limit = max(float(np.nanmax(np.abs(residual))) for residual in residuals.values()) or 1.0
    unit, size = flux_unit(limit)
    for name, residual in residuals.items():
        counts, edges = np.histogram(residual[np.isfinite(residual)], 100, (-limit, limit))
        axes.stairs(counts, edges / size, label=name, linewidth=1.5)
    axes.set(title="Residual histogram", xlabel=f"{unit}/beam", ylabel="Pixels", yscale="log")
    legend(axes)


def amplitudes(axes: Axes, curves: Amplitudes, flux: float | None) -> None:
    dots: dict[str, Any] = {"linestyle": "", "marker": ".", "markersize": 2.5, "alpha": 0.5}
    axes.plot(curves.baseline, curves.data, color="0.6", label="data", **dots)
    axes.plot(curves.baseline, curves.model, color="tab:orange", label="model", **dots)
    axes.plot(curves.binned_baseline, curves.binned_data, "ko", markersize=4, label="data, binned")
    axes.plot(curves.binned_baseline, curves.binned_model, "tab:red", label="model, binned")
    if curves.dish_data:
        axes.plot(curves.dish_baseline, curves.dish_data, "gs", markersize=4, label="single dish")
    if flux is not None:
        axes.axhline(flux, color="tab:blue", linestyle="--", label="model's total flux")
    top = max(flux or 0.0, float(np.percentile(curves.data, 99.9)), *curves.dish_data)
    bottom = np.clip(min(curves.binned_model) / 3, top / 1e5, top / 30)
    axes.set(ylim=(bottom, 1.5 * top), xscale="log", yscale="log")
    label_log_axis(axes.xaxis, EngFormatter(sep=""))
    label_log_axis(axes.yaxis, StrMethodFormatter("{x:g}"))
    axes.set(title="Visibility amplitude", xlabel="Baseline (wavelengths)", ylabel="Amplitude (Jy)")
    legend(axes)


def convergence(axes: Axes, history: Sequence[Mapping[str, float]]) -> None:
    labels = {
        "change": "relative change",
        "residual_ratio": "residual / noise",
        "noise_factor": "prior's level / noise",
    }
    iterations = [step["iteration"] for step in history]
    for key, label in labels.items():
        values = [step[key] if step[key] > 0 else np.nan for step in history]
        axes.plot(iterations, values, label=label, marker="." if len(history) < 20 else "")
    axes.axhline(1, color="0.7", linewidth=0.8, zorder=0)
    axes.set(title="Convergence", xlabel="Iteration", yscale="log")
    legend(axes)


def label_log_axis(axis: Axis, formatter: Formatter) -> None:
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axis.set_major_formatter(formatter)
    axis.set_minor_formatter(NullFormatter())


def legend(axes: Axes) -> None:
    """Put the legend under the plot, where it can hide nothing."""
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=3, frameon=False)
