"""The speed table of docs/performance.md, but for the rows of ``transport.py``.

Each part runs in a process of its own, with one thread a rank. Run it on an idle machine.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

from measure import duration, row

HERE = Path(__file__).parent
ENVIRONMENT = os.environ | {
    "OMP_NUM_THREADS": "1",
    "LOTREG_PROGRESS": "0",
    "PYTHONWARNINGS": "ignore",
}


def train(ranks=1, cells=64, snapshots=100):
    line = ["mpirun", "-n", ranks, sys.executable, HERE / "training.py", cells, snapshots]
    return json.loads(subprocess.check_output(list(map(str, line)), env=ENVIRONMENT))


def megabytes(run):
    return f"{run['bytes'] / 1e6:.0f} MB"


def growth(what, run, usual, time_target, memory_target):
    ratio = run["seconds"] / usual["seconds"]
    row(
        f"{what}: time of `reduce`",
        duration(run["seconds"]),
        duration(usual["seconds"]),
        f"{ratio:.1f}",
        time_target,
    )
    ratio = run["bytes"] / usual["bytes"]
    row(f"{what}: its memory", megabytes(run), megabytes(usual), f"{ratio:.1f}", memory_target)


def main():
    row("Work", "Ours", "Rival", "Ratio", "Target")
    row(*["---"] * 5)
    subprocess.run([sys.executable, HERE / "queries.py"], env=ENVIRONMENT, check=True)

    usual, parallel = train(), train(ranks=2)
    seconds, cold = usual["seconds"], usual["cold"]
    row(
        "`reduce`, n = 11, in cold solves",
        duration(seconds),
        duration(cold),
        f"{seconds / cold:.0f}",
        "≤ 100",
    )
    line = ["mpirun", "-n", "2", sys.executable, HERE / "ranks.py"]
    subprocess.run(line, env=ENVIRONMENT, check=True)
    saving = 1 - parallel["bytes"] / usual["bytes"]
    row(
        "The data held by each of 2 ranks",
        megabytes(parallel),
        megabytes(usual),
        f"−{saving:.0%}",
        "−40%",
    )

    fine = train(cells=203)
    ours, before = fine["query"], fine["usual query"]
    row(
        "Ten times the unknowns: a query",
        duration(ours),
        duration(before),
        f"{ours / before:.2f}",
        "1",
    )
    growth("Ten times the unknowns", fine, usual, "≤ 12", "≤ 12")
    growth("Ten times the snapshots", train(snapshots=1000), usual, "", "≤ 10")

    for name, run in (("1 rank", usual), ("2 ranks", parallel)):
        stages = ", ".join(f"{stage} {duration(time)}" for stage, time in run["stages"].items())
        print(f"\nStages on {name}: {stages}.")
    print(f"Imports and loading compiled code, once a process: {duration(usual['first'])}.")
    for kind in ("warm", "cold"):
        count = 100 + seconds / usual[kind]
        print(f"Against {kind} solves, sampling and training pay off after {count:.0f} queries.\n")


if __name__ == "__main__":
    main()
