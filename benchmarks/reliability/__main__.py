"""Run the default method on generated problems, and count how they end.

    python -m benchmarks.reliability [--count 300] [--first 0]

The exit status is 1 if more results are wrong without a warning than --allow-silent.
"""

import argparse
import logging
import signal
import sys
import time
from collections import Counter
from collections.abc import Callable

import torch

from .problems import KINDS, TABLES, Case
from .trial import OutOfTime, Verdict, run

OUTCOMES = ("solved", "warned", "out of time", "wrong, no warning")
GROUPS: dict[str, Callable[[Case], bool]] = {
    "float64": lambda case: case.dtype == torch.float64,
    "float32": lambda case: case.dtype == torch.float32,
    "Shared, one batch": lambda case: case.batching == "shared",
    "Per task": lambda case: case.batching == "per-task",
    "Shared, mini-batches": lambda case: case.batching == "mini-batches",
    "Raw tables": lambda case: case.spectrum in TABLES,
    "Inner manifold": lambda case: case.spectrum not in TABLES and case.manifold != "flat",
    "Condition above 1e6": lambda case: case.spectrum not in TABLES and case.condition > 1e6,
    "Full batches": lambda case: case.batching != "mini-batches",
    "All": lambda case: True,
}


def row(name: str, verdicts: list[Verdict]) -> str:
    counts = Counter(verdict.outcome for verdict in verdicts)
    return f"| {name} | {len(verdicts)} | {' | '.join(str(counts[outcome]) for outcome in OUTCOMES)} |"


def give_up(*_: object) -> None:
    raise OutOfTime


def limit_cpu_time(seconds: float) -> None:
    """Zero lifts the limit. Windows has no timer of CPU time."""
    if sys.platform != "win32":
        signal.signal(signal.SIGPROF, give_up)
        signal.setitimer(signal.ITIMER_PROF, seconds)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("seeds", nargs="*", type=int, help="only these problems")
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--kind", choices=KINDS, default="smooth", help="with inner_prox, or inner_residual")
    parser.add_argument("--largest", type=int, default=5000, help="leave out the problems with more entries")
    parser.add_argument(
        "--only", choices=GROUPS, default="All", help="leave out the seeds of the other problems"
    )
    parser.add_argument("--allow-silent", type=int, default=0, help="how many may be wrong without a warning")
    parser.add_argument(
        "--seconds",
        type=float,
        default=60,
        help="the most CPU time for a full-batch problem (not on Windows)",
    )
    options = parser.parse_args()
    torch.set_num_threads(1)
    logging.disable(logging.INFO)
    verdicts = []
    for seed in options.seeds or range(options.first, options.first + options.count):
        case = Case.draw(seed, options.kind)
        if not GROUPS[options.only](case) or (case.size > options.largest and case.spectrum not in TABLES):
            continue
        began = time.process_time()
        limited = case.batching != "mini-batches"
        limit_cpu_time(options.seconds * limited)
        verdicts.append(verdict := run(seed, options.kind))
        limit_cpu_time(0)
        seconds = time.process_time() - began
        if verdict.outcome != "solved" or options.seeds:
            errors = {name: f"{error:.2g}" for name, error in verdict.errors.items()}
            causes = sorted({text[:60] for text in verdict.complaints})
            print(f"{verdict.outcome} in {seconds:.1f} s: {verdict.case}\n    {errors} {causes}", flush=True)
    print(f"| Problems | Count | {' | '.join(outcome.capitalize() for outcome in OUTCOMES)} |\n{'|---' * 6}|")
    for name, belongs in GROUPS.items():
        print(row(name, [x for x in verdicts if x.resolvable and belongs(x.case)]))
    print(row("Too ill-conditioned for the precision", [x for x in verdicts if not x.resolvable]))
    return sum(bool(verdict.silent) for verdict in verdicts) > options.allow_silent


if __name__ == "__main__":
    raise SystemExit(main())
