"""The speed table of docs/performance.md, but for the rows of ``transport.py`` and ``large.py``.

    python benchmarks/run.py [--revision REVISION] [PART ...]

With a git revision, that code is timed beside today's. Each has a process of its own with one
thread, and they take turns. Run it on an idle machine.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from measure import duration, once, row

HERE = Path(__file__).resolve().parent
QUIET = {"OMP_NUM_THREADS": "1", "LOTREG_PROGRESS": "0", "PYTHONWARNINGS": "ignore"}


class Worker:
    """A `worker.py` with the package in `root`. Calling it runs one of its functions."""

    def __init__(self, root, folder):
        self.environment, self.file = (
            os.environ | QUIET | {"PYTHONPATH": str(root)},
            folder / "model",
        )
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        line = [sys.executable, HERE / "worker.py"]
        self.process = subprocess.Popen(line, env=self.environment, **pipes)

    def __call__(self, *request):
        print(json.dumps(request), file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())

    def first_answer(self, cache=None):
        """The wall time of a new process that loads a model and asks it once."""
        program = f"import dolfinx_lotreg as lot; lot.load({str(self.file)!r}).solve([0.3, 0.6])"
        environment = self.environment | ({"NUMBA_CACHE_DIR": cache} if cache else {})
        line = [sys.executable, "-P", "-c", program]
        return once(partial(subprocess.run, line, env=environment, check=True))


def in_turns(*calls, rounds):
    """The median times of named calls, each in its worker, which take turns."""
    times = [[worker("seconds", name) for worker, name in calls] for _ in range(rounds)]
    return list(map(statistics.median, zip(*times, strict=True)))


def compare(work, ours, rival, target="", rounds=41):
    report(work, *in_turns(ours, rival, rounds=rounds), target)


def report(work, ours, rival, target=""):
    row(work, duration(ours), duration(rival), f"{rival / ours:.3g}", target)


def poisson(new, old):
    new("plain_poisson")
    for size in (11, 30):
        errors = [
            f"{each('poisson_model', size, str(each.file)):.1e}" for each in (new, old) if each
        ]
        work, query = f"Poisson query, n = {size}, error {errors[0]}", f"poisson {size}"
        compare(f"{work}: against a warm solve", (new, query), (new, "warm"))
        if old:
            compare(
                f"{work}: against the revision, error {errors[1]}",
                (new, query),
                (old, query),
                "2" * (size == 30),
            )
    compare("Poisson query, n = 30: against its floor", (new, query), (new, "floor 30"), "0.5")
    compare(
        "`solve_many`, 10,000 points, n = 30, one thread: against a loop",
        (new, "batch 30"),
        (new, "loop 30"),
        rounds=5,
    )
    compare(
        "`reconstruct`: against DOLFINx's point location and `eval`",
        (new, "reconstruct 11"),
        (new, "locate"),
        rounds=5,
    )
    compare("`reduce`, n = 11: against one cold solve", (new, "reduce 11"), (new, "cold"), rounds=1)
    row(
        "A new process up to its first answer",
        duration(min(new.first_answer() for _ in range(3))),
        "",
        "",
        "",
    )
    if old:
        compare(
            "`reduce`, n = 11: against the revision",
            (new, "reduce 11"),
            (old, "reduce 11"),
            "2",
            rounds=3,
        )
        with tempfile.TemporaryDirectory() as a, tempfile.TemporaryDirectory() as b:
            report(
                "The same new process with empty caches: against the revision",
                new.first_answer(a),
                old.first_answer(b),
                "4",
            )


def charts(new, _):
    for count in (1, 16):
        new("charts", count)
    compare(
        "A query with 16 charts, n = 20: against one chart",
        (new, "charts 16"),
        (new, "charts 1"),
        "0.91",
    )


def weld(new, old):
    ours, *theirs = (
        "n = {}, error {:.1e}".format(*each("weld", 3e-3)) for each in (new, old) if each
    )
    if old:
        compare(
            f"2D weld, 40 steps, {ours}: against the revision, {theirs[0]}",
            (new, "weld"),
            (old, "weld"),
            "4",
        )
    else:
        row(f"2D weld, 40 steps, {ours}", duration(new("seconds", "weld", 1.0)), "", "", "")


def block(new, _):
    work = "Thermal block, n = 30, error {:.1e}: against pyMOR, error {:.1e}".format(
        *new("thermal_block")
    )
    compare(work, (new, "block"), (new, "pymor"), "50")


def ranks(new, _):
    line = ["mpirun", "-n", "2", sys.executable, HERE / "ranks.py"]
    subprocess.run(line, env=new.environment, check=True)


def growth(new, _):
    new("growth", "poisson", 8, 20)  # imports, and loads compiled code
    usual = new("growth", "poisson", 32, 100)
    for what, large, small in (
        ("unknowns", new("growth", "poisson", 102, 100), usual),
        ("snapshots", new("growth", "poisson", 32, 1000), usual),
        ("time steps", new("growth", "rod", 1000), new("growth", "rod", 100)),
    ):
        queries = in_turns((new, large[2]), (new, small[2]), rounds=15)
        for figure, a, b, show in zip(
            ("`reduce`", "its memory", "a query"),
            [*large[:2], queries[0]],
            [*small[:2], queries[1]],
            (duration, lambda size: f"{size / 1e6:.0f} MB", duration),
            strict=True,
        ):
            row(f"Ten times the {what}: {figure}", show(a), show(b), f"{a / b:.2g} times", "≤ 10")


PARTS = {each.__name__: each for each in (poisson, charts, weld, block, ranks, growth)}


def main(revision, parts):
    with tempfile.TemporaryDirectory() as today, tempfile.TemporaryDirectory() as earlier:
        workers = [Worker(HERE.parent, Path(today)), None]
        if revision:
            tar = subprocess.check_output(
                ["git", "archive", revision, "dolfinx_lotreg"], cwd=HERE.parent
            )
            subprocess.run(["tar", "-x", "-C", earlier], input=tar, check=True)
            workers[1] = Worker(earlier, Path(earlier))
        row("Work", "Ours", "Rival", "Ratio", "Target")
        row(*["---"] * 5)
        for name in parts or PARTS:
            PARTS[name](*workers)
        for worker in filter(None, workers):
            worker.process.communicate()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--revision", help="any name that git knows")
    parser.add_argument("parts", nargs="*", choices=[*PARTS, []], help="by default, all")
    main(**vars(parser.parse_args()))
