"""What printing a model shows."""

from typing import Any

import numpy as np

from dolfinx_lotreg.online.records import Model

_BELOW = "\n" + 21 * " "


def describe(record: Model) -> str:
    """The sizes of a model, what training tried, and how long it took."""
    summary, charts = record.summary, record.atlas.charts
    n, m = max(c.system.basis_size for c in charts), max(c.modes for c in charts)
    sizes = f"n = {n} basis functions, m = {m} transport modes"
    mapped = sum(chart.modes > 0 for chart in charts)
    floor = np.median([np.median(chart.error_floor) for chart in charts])
    terms = [f"Q = {size} for {name}" for name, size in summary.term_sizes.items()]
    rows = {
        "Sizes": sizes + (f" at most, in each of {len(charts)} charts" if charts[1:] else ""),
        "Trained on": f"{summary.snapshots} snapshots of {summary.unknowns} unknowns",
        "Map": _BELOW.join(summary.map_steps) or "none (plain POD)",
        "Charts with a map": f"{mapped} of {len(charts)}" if charts[1:] else "",
        "Least determinant": f"{summary.least_determinant:.3g}",
        "Held-out error": _listed(summary.held_out_errors, ".1e") or "too few snapshots to tell",
        "Candidates": _BELOW.join(_candidates(record)),
        "Error floor": f"{floor:.1e} beside what a larger basis shows",
        "Hyper-reduction": _BELOW.join(terms) if record.atlas.hyper_reduced else "off",
        "Stage times (s)": _listed(summary.stage_seconds, ".2f"),
        "Training": _BELOW.join(summary.remarks),
    }
    lines = [f"  {name:<19}{text}" for name, text in rows.items() if text]
    return "\n".join(["Reduced model", *lines])


def _listed(items: dict[str, Any], style: str) -> str:
    return ", ".join(f"{name} {value:{style}}" for name, value in items.items())


def _candidates(record: Model) -> list[str]:
    lines = [
        f"{each.projected:9.1e}  {'–' if each.solved is None else f'{each.solved:.1e}':>7}  "
        f"{each.name}{' (chosen)' * each.chosen}"
        for each in record.summary.candidates
    ]
    return ["projected   solved  (mean errors at held-out points)", *lines] if lines else []
