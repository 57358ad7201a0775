"""The simulations' figures: true against fitted curves, and error and time against the number of nodes."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import qsurv_jax as qs
from experiments.simulation.protocol import CURVES, FAMILIES, NODES, SCENARIOS, figure_times, mean_curves
from experiments.simulation.tables import METRICS, node_summary, timing_note
from experiments.sweep import Result
from experiments.sweep.methods import METHODS, TITLES
from experiments.sweep.report import Report

COLOURS = ("#0072B2", "#D55E00")
BAND = "Lines are means over seeds, and 95% bands are 1.96 standard deviations of the seeds' curves each way."
MARGINAL = f"Curves are averaged over the test subjects. {BAND}"
Column = tuple[str, Sequence[Result]]
"""A data set's name, and the results of its seeds."""


def write_figures(report: Report) -> None:
    fits: dict[str, dict[str, list[Result]]] = defaultdict(lambda: defaultdict(list))
    for cell, result in report.finished():
        if cell.dataset in SCENARIOS:
            fits[cell.dataset][f"K = {cell.settings['nodes']}"].append(result)
        elif cell.method in METHODS:
            fits[cell.dataset][TITLES[cell.method]].append(result)

    for name, variants in fits.items():
        columns: dict[str, Column] = {title: (name, results) for title, results in variants.items()}
        figure = _curves((FAMILIES | SCENARIOS)[name], columns)
        report.figure(f"curves-{name}", figure, MARGINAL if name in FAMILIES else BAND)
    columns = {
        FAMILIES[name]: (name, fits[name]["QSurv"]) for name in FAMILIES if "QSurv" in fits.get(name, ())
    }
    if columns:
        report.figure("curves-qsurv", _curves("QSurv on each family", columns), MARGINAL)
    if fits.keys() & SCENARIOS:
        caption = f"Means over seeds, shaded by one standard deviation. {timing_note(report)}"
        report.figure("nodes", _nodes(node_summary(report)), caption)


def _curves(title: str, columns: Mapping[str, Column]) -> Figure:
    figure = Figure(figsize=(max(2.1 * len(columns), 6), 6.6), layout="constrained")
    one_dataset = len({name for name, _ in columns.values()}) == 1
    grid = figure.subplots(
        3, len(columns), sharex="col", sharey="row" if one_dataset else False, squeeze=False
    )
    population = pd.DataFrame({"x": np.linspace(-1, 1, 401)[1::2]})  # The midpoint rule over uniform x.
    for axes, (heading, (name, results)) in zip(grid.T, columns.items(), strict=True):
        times, truth = figure_times(name), mean_curves(qs.SIMULATORS[name], name, population)
        labels = ["Fitted"] if name in FAMILIES else ["Fitted, x = 0", "Fitted, x = 1"]
        for ax, curve in zip(axes, CURVES, strict=True):
            fitted = np.array([result["curves"][curve] for result in results])
            for seeds, label, colour in zip(fitted.swapaxes(0, 1), labels, COLOURS, strict=False):
                mean, reach = seeds.mean(axis=0), 1.96 * seeds.std(axis=0, ddof=len(seeds) > 1)
                ax.fill_between(times, (mean - reach).clip(0), mean + reach, color=colour, alpha=0.25, lw=0)
                ax.plot(times, mean, color=colour, label=label)
            ax.plot(times, truth[curve].T, "k--", lw=1)[0].set_label("True")
            # One wild method must not flatten the rest.
            ax.set_ylim(0, 1.02 if curve == "survival" else 1.6 * truth[curve].max())
            ax.spines[["top", "right"]].set_visible(False)
        axes[0].set_title(heading, fontsize=10)
        axes[-1].set_xlabel("Time")
    for ax, label in zip(grid[:, 0], CURVES.values(), strict=True):
        ax.set_ylabel(label)
    grid[0, 0].legend(frameon=False, fontsize=8)
    figure.suptitle(title)
    return figure


def _nodes(summary: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    axes = figure.subplots(1, 4)
    for ax, metric in zip(axes, [*CURVES, "seconds"], strict=True):
        for (name, title), colour in zip(SCENARIOS.items(), COLOURS, strict=True):
            rows = summary[(summary["family"] == name) & (summary["metric"] == metric)]
            if len(rows):
                nodes, mean, sd = rows["nodes"], rows["mean"], rows["sd"].fillna(0)
                ax.fill_between(
                    nodes, np.maximum(mean - sd, mean / 10), mean + sd, color=colour, alpha=0.2, lw=0
                )
                ax.plot(nodes, mean, "o-", color=colour, markersize=4, label=title)
        ax.set(title=METRICS[metric], xlabel="Nodes, K", xticks=NODES)
        ax.set(**{"ylim": (0, 1.1 * ax.get_ylim()[1])} if metric == "seconds" else {"yscale": "log"})
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].legend(frameon=False, fontsize=8)
    return figure
