"""The comparison's picture: accuracy against the bits in both directions, one panel for each ε."""

import io
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fedrdq.simulations.experiments.designs import DEFAULT, EXACT, FLOAT32, NO_PRIVACY
from fedrdq.simulations.experiments.tables import Outcome, outcomes

_STYLES = {  # Okabe and Ito's colours, and a shape each, for readers who cannot tell them apart.
    DEFAULT: ("chi, E8 (default)", "#D55E00", "o"),
    "chi Leech": ("chi, Leech", "#009E73", "D"),
    "chi Z": ("chi, Z", "#0072B2", "^"),
    "layered": ("layered", "#CC79A7", "v"),
    "weibull": ("weibull", "#E69F00", "P"),
    EXACT: ("chi, E8, exact downlink", "#D55E00", "X"),
    FLOAT32: (FLOAT32, "black", "s"),
}
_GREY = "0.4"
_TICKS = (2, 4, 8, 16, 32, 64)


def comparison_png(rows: Sequence[dict[str, Any]]) -> bytes:
    """Each mark is the mean over the seeds, and its bar runs from the worst to the best."""
    results = outcomes(rows)
    clear = next(outcome for outcome in results if outcome.arm == NO_PRIVACY)
    epsilons = sorted(outcome.epsilon for outcome in results if outcome.arm == DEFAULT and outcome.epsilon)
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    panels = figure.subplots(1, len(epsilons), sharex=True, sharey=True, squeeze=False)[0]
    for axes, epsilon in zip(panels, epsilons, strict=True):
        _draw(axes, {outcome.arm: outcome for outcome in results if outcome.epsilon == epsilon}, clear)
        axes.set_title(f"ε = {epsilon:g}", fontsize=12)
    panels[0].set_ylabel("test accuracy, %")
    panels[len(panels) // 2].set_xlabel("bits per parameter, up and down together, in whole messages (log scale)")
    figure.suptitle("Private federated training on Fashion-MNIST: mean and range of the seeds", fontsize=13)
    handles, labels = max((axes.get_legend_handles_labels() for axes in panels), key=lambda legend: len(legend[0]))
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False, columnspacing=1.4)
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=110, metadata={"Software": None})
    return picture.getvalue()


def _draw(axes: Axes, arms: dict[str, Outcome], clear: Outcome) -> None:
    axes.set(xscale="log", xlim=(2, 90))
    axes.set_xticks(_TICKS, map(str, _TICKS))
    axes.margins(y=0.24)  # Room for the note below the lowest mark.
    axes.minorticks_off()
    axes.grid(color="0.93")
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    for arm, (label, colour, marker) in _STYLES.items():
        if arm in arms:
            _mark(axes, arms[arm], label=label, color=colour, marker=marker, zorder=4 if arm == DEFAULT else 3)
    _mark(axes, clear, label="float32, no privacy", color=_GREY, marker="s", markerfacecolor="white")
    _show_saving(axes, arms[DEFAULT], arms[FLOAT32])


def _mark(axes: Axes, outcome: Outcome, **style: Any) -> None:
    spread = [[outcome.mean - outcome.lowest], [outcome.highest - outcome.mean]]
    axes.errorbar([outcome.both_ways], [outcome.mean], spread, linestyle="none", markersize=6, capsize=2.5, **style)


def _show_saving(axes: Axes, ours: Outcome, peer: Outcome) -> None:
    axes.axhspan(peer.lowest, peer.highest, color="0.88", linewidth=0, zorder=0)
    axes.annotate(
        f"E8: {peer.both_ways / ours.both_ways:.0f}× fewer bytes,\n{ours.mean:.1f}% against {peer.mean:.1f}%",
        (13, min(peer.lowest, ours.lowest)),
        (0, -6),
        textcoords="offset points",
        ha="center",
        va="top",
        color=_STYLES[DEFAULT][1],
    )
