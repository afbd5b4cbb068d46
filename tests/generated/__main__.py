"""Check many generated models. Results are added to a file as they come, so a run can be resumed.

python -m tests.generated --models 500
"""

import argparse
import gc
import json
import logging
import signal
import time
import traceback
import warnings
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import pytensor

from pymc_pgas.numerics.jit import load_kernels
from tests.conftest import INTERPRETED
from tests.generated.checks import Outcome, check, geweke, importance_sampling
from tests.generated.interpreters import Recipe
from tests.generated.reach import all_names, watching

CHECKS = importance_sampling, geweke
FAILURES = "wrong", "stuck", "crashed"


@contextmanager
def time_limit(seconds=40):
    """Of the processor's time. The traceback says where a very slow model spends it."""

    def stop(*_):
        raise TimeoutError(f"It took more than {seconds} s.")

    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds, 0.1)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def run(recipe):
    start, row = time.process_time(), {"seed": recipe.seed, "moved": []}
    for scores_of in CHECKS:
        try:
            with time_limit(), watching() as moved:
                row[scores_of.__name__] = outcome = check(scores_of, recipe)
            row["moved"] += sorted(moved) if outcome.verdict == "passed" else []
        except Exception:  # One model's crash is a finding, and must not end the run.
            row[scores_of.__name__] = Outcome("crashed", traceback.format_exc(limit=-12))
    return row | {"recipe": repr(recipe), "seconds": round(time.process_time() - start, 1)}


def report(rows):
    """Print the counts, the reasons for refusals and the findings. Return whether there are any."""
    outcomes = [(row, each.__name__, *row[each.__name__]) for row in rows for each in CHECKS]
    for (name, verdict), count in sorted(Counter(each[1:3] for each in outcomes).items()):
        print(f"{count:5} {name}: {verdict}")
    for name in sorted(all_names()):
        print(f"{sum(name in row['moved'] for row in rows):5} passed with {name}")
    reasons = Counter(detail for *_, verdict, detail in outcomes if verdict == "refused")
    for reason, count in reasons.most_common():
        print(f"{count:5} refused: {reason}")
    findings = [each for each in outcomes if each[2] in FAILURES]
    for row, name, verdict, detail in findings:
        print(f"\n{row['recipe']}\n{name}: {verdict}: {detail}")
    return bool(findings)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.generated", description=__doc__)
    parser.add_argument("--models", type=int, default=500)
    parser.add_argument("--first", type=int, default=0, help="the first model's seed")
    parser.add_argument("--output", type=Path, default=Path("build/generated.jsonl"))
    options = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    load_kernels()
    gc.freeze()
    gc.set_threshold(20_000)
    options.output.parent.mkdir(parents=True, exist_ok=True)
    with options.output.open("a+") as file, pytensor.config.change_flags(**INTERPRETED):
        file.seek(0)
        rows = {row["seed"]: row for row in map(json.loads, file)}
        for seed in range(options.first, options.first + options.models):
            if seed not in rows:
                rows[seed] = run(Recipe(seed))
                print(json.dumps(rows[seed]), file=file, flush=True)
    raise SystemExit(report(rows.values()))


if __name__ == "__main__":
    main()
