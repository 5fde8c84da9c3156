"""All the races of a run, losses too, as one table and one figure."""

import statistics
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.harness import print_table
from benchmarks.race import Standing

_WIN, _LOSS = "#3b7ea1", "#c4502f"


def _lead(standing: Standing) -> str:
    return f"{'over ' * standing.is_bound}{standing.seconds / standing.ours:.3g}"


def sum_up(standings: Sequence[Standing], figure: Path | None) -> None:
    rows = [(s.title, f"{s.ours:.3g}", s.peer, f"{s.seconds:.3g}", _lead(s)) for s in standings]
    print_table(("problem", "ours", "fastest peer", "its seconds", "peer / ours"), rows)
    if defaults := [s for s in standings if s.by_default]:
        print("\nOur seconds at the default tolerance")
        times = [(s.title, s.by_default[0], s.by_default[-1]) for s in defaults]
        lines = [
            (title, f"{one:.3g}", f"{all_:.3g}", f"{one / all_:.2f}") for title, one, all_ in times
        ]
        print_table(("problem", "one thread", "all threads", "speedup"), lines)
    leads = [standing.seconds / standing.ours for standing in standings if not standing.is_bound]
    if leads and all(leads):
        print(f"\nGeometric mean, leaving out any bounds: {statistics.geometric_mean(leads):.2f}")
    if figure:
        draw(standings, figure)


def draw(standings: Sequence[Standing], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((8.5, 1 + 0.26 * len(standings)), layout="constrained")
    axes, leads = figure.subplots(), [standing.seconds / standing.ours for standing in standings]
    colours = [_WIN if lead >= 1 else _LOSS for lead in leads]
    axes.barh(
        [standing.title for standing in standings],
        [lead - 1 for lead in leads],
        left=1,
        color=colours,
    )
    for place, (standing, lead) in enumerate(zip(standings, leads, strict=True)):
        axes.text(
            1.04 * max(lead, 1), place, f"{_lead(standing)}, {standing.peer}", va="center", size=8
        )
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_xscale("log")
    axes.set_xticks(ticks := [0.5, 1, 1.5, 3, 5, 10, 30], map(str, ticks))
    axes.set(xlabel="the fastest peer's time / ours", ylim=(len(leads) - 0.4, -0.6))
    axes.set_xlim(min(0.8 * min(leads), 0.8), 4 * max(leads))
    axes.minorticks_off()
    figure.savefig(path, dpi=110)


def draw_map(
    standings: Sequence[Standing], shares: Sequence[float], conditions: Sequence[float], path: Path
) -> None:
    """Draw a cell for each race, which come by share and then by condition."""
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure

    figure = Figure((1.5 + 1.6 * len(conditions), 1.2 + len(shares)), layout="constrained")
    axes, seconds = figure.subplots(), np.reshape([s.ours for s in standings], (len(shares), -1))
    shading = LogNorm(seconds.min(), 30 * seconds.max())  # pale enough for black text
    axes.imshow(seconds, cmap="Blues", norm=shading, origin="lower", aspect="auto")
    for (row, column), standing in zip(np.ndindex(seconds.shape), standings, strict=True):
        rival = f"{standing.peer} {standing.seconds:.3g} s"
        rival = f"all over {standing.seconds:.0f} s" if standing.is_bound else rival
        text = f"ours {standing.ours:.2g} s\n{rival}\nlead {_lead(standing)}"
        axes.text(column, row, text, ha="center", va="center", size=9)
    axes.set_xticks(range(len(conditions)), [f"{condition:g}" for condition in conditions])
    axes.set_yticks(range(len(shares)), [f"{100 * share:g}%" for share in shares])
    axes.set(xlabel="--condition", ylabel="nonzeros of x*")
    figure.savefig(path, dpi=110)
