"""The paper's study of the Poisson problem: its tables, eigenvalue plots and sweep over ε.

All runs use the paper's method: one chart, the boundary projection, sizes from τ, and empirical
interpolation (EIM) on the training parameters with τ / 10. The table is printed in Markdown, with
the paper's figures in brackets.

    mpirun -n 2 python demos/paper_study.py
"""

import warnings

import numpy as np

import dolfinx_lotreg as lot
from common import arguments, say
from poisson import centers, poisson, square

#: (density, debiased, τ): the paper's n, m and mean L² errors without and with EIM.
PAPER = {
    ("u²", True, 1e-3): (5, 4, 4.48e-2, 4.94e-2),
    ("u²", True, 1e-4): (9, 6, 1.53e-2, 1.67e-2),
    ("u²", True, 1e-5): (11, 10, 7.23e-3, 9.88e-3),
    ("u²", False, 1e-4): (10, 7, 1.52e-2, 1.97e-2),
    ("f", False, 1e-3): (3, 3, 7.46e-2, 7.84e-2),
    ("f", False, 1e-4): (6, 3, 3.00e-2, 3.00e-2),
    ("f", False, 1e-5): (9, 3, 1.09e-2, 1.27e-2),
}
#: τ: the paper's n and mean L² error for plain POD.
PAPER_PLAIN = {1e-3: (41, 7.87e-2), 1e-4: (64, 5.85e-2), 1e-5: (82, 5.10e-2)}


def train(snapshots, density, debias, *, epsilon=1e-2, **settings):
    options = [
        lot.TransportOptions(debias=debias, max_snapshots=len(snapshots)),
        lot.MapOptions(method="projection"),
        lot.HyperReductionOptions(method="eim"),
    ]
    settings |= {"density": density, "epsilon": epsilon, "charts": 1}
    return lot.reduce(snapshots, options=options, **settings)


def table(training, unseen, densities, cases, output):
    """The table's lines, and each mean L² error over the paper's."""
    lines, ratios = [], []

    def add(*cells):
        lines.append(f"| {' | '.join(map(str, cells))} |")

    add(
        "ρ",
        "Debiased",
        "τ",
        "n",
        "m",
        "Q_K, Q_f",
        "Map",
        "L², mean",
        "L², worst",
        "H¹, mean",
        "Energy, mean",
    )
    add(*["---"] * 11)
    for (name, debias, tau), (n, m, *published) in cases.items():
        for eim, error in zip((False, True), published, strict=True):
            model = train(training, densities[name], debias, tolerance=tau, hyper_reduction=eim)
            report, sizes = lot.validate(model, unseen), list(model.summary.term_sizes.values())
            ratios.append(report.l2.mean() / error)
            add(
                name,
                "yes" if debias else "no",
                f"{tau:.0e}",
                f"{model.basis_size} ({n})",
                f"{model.transport_modes} ({m})",
                f"{sizes[0]}, {sizes[1]}" if eim else "no EIM",
                "projected" if "projection" in model.summary.map_steps[-1] else "mended",
                f"{report.l2.mean():.2e} ({error:.2e})",
                *(
                    f"{each:.1e}"
                    for each in (report.l2.max(), report.h1.mean(), report.outputs["energy"].mean())
                ),
            )
        if tau == 1e-4 and debias == (name == "u²"):
            lot.plot.spectra(model, path=output / f"spectra_{name[0]}.png")
    for tau in sorted({tau for *_, tau in cases}, reverse=True):
        model = lot.reduce(training, tolerance=tau, transport_modes=0, hyper_reduction=False)
        report, (n, error) = lot.validate(model, unseen), PAPER_PLAIN[tau]
        figures = report.l2.max(), report.h1.mean(), report.outputs["energy"].mean()
        sizes = f"{tau:.0e}", f"{model.basis_size} ({n})", 0, "no EIM", "none"
        add("", "", *sizes, f"{report.l2.mean():.2e} ({error:.2e})", *(f"{e:.1e}" for e in figures))
    return lines, ratios


def sweep(training, unseen, density, epsilons, output):
    """As in the paper: no debiasing, and τ = 1e-4."""
    lines, errors = ["| ε | n | m | Least det | L², mean | L², worst |", "| --- " * 6 + "|"], []
    for epsilon in epsilons:
        model = train(training, density, False, epsilon=epsilon, tolerance=1e-4)
        errors.append(lot.validate(model, unseen).l2)
        lines.append(
            f"| {epsilon:g} | {model.basis_size} | {model.transport_modes} | "
            f"{model.summary.least_determinant:.3f} | "
            f"{errors[-1].mean():.2e} | {errors[-1].max():.2e} |"
        )
    curves = {"ρ ∝ u², τ = 1e-4, with EIM": (np.log10(epsilons), np.array(errors))}
    lot.plot.errors(
        curves, xlabel="log₁₀ ε", title="The influence of ε", path=output / "epsilon.png"
    )
    return lines


def main(output, small=False):
    warnings.filterwarnings("ignore", "One map does not align")  # true of the smallest sizes
    problem, u, f = poisson(square(16), variance=4e-3) if small else poisson(square())
    training = problem.sample(centers(40 if small else 100, seed=0))
    unseen = problem.sample(centers(5 if small else 50, seed=1))
    cases = {key: PAPER[key] for key in [("u²", True, 1e-4)]} if small else PAPER

    lines, ratios = table(training, unseen, {"u²": u**2, "f": f}, cases, output)
    say("\n".join(lines), f"The mean L² errors are at most {max(ratios):.2f} times the paper's.")
    report = lot.validate(train(training, u**2, True, basis_size=14), unseen)
    say(f"With ρ ∝ u², basis_size=14 and EIM, the mean L² error is {report.l2.mean():.2e}.")
    epsilons = [1e-2, 2e-2] if small else [1e-3, 2e-3, 5e-3, 1e-2, 2e-2, 4e-2]
    say(
        "\n".join(sweep(training, unseen, u**2, epsilons, output)), f"The pictures are in {output}."
    )
    return {"over the paper's": max(ratios)}


if __name__ == "__main__":
    main(**arguments(__doc__, "paper_study"))
