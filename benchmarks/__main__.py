"""Time the samplers against their peers. Run it on a machine that is doing nothing else.

A default run takes over an hour. It gives the slow samplers shorter runs, and NUTS and nutpie
only some cases. --full gives every sampler the standard run on every case, and takes many hours.
Results are saved as they come, and added to those already in the output folder, so parts can be
run one at a time. --publish then writes the tables into docs/performance.md.

To see what a change has cost: python -m benchmarks --parts commits --against COMMIT
"""

import argparse
import json
import logging
import os
import platform
from importlib import metadata
from pathlib import Path

# One core means one thread, and the libraries read these when they are imported.
for variable in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS":
    os.environ[variable] = "1"

from benchmarks import cases, report  # noqa: E402
from benchmarks.parts import PARTS  # noqa: E402

DOCS = Path(__file__).parents[1] / "docs"


def parse(arguments):
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "--parts", nargs="*", choices=PARTS, default=PARTS, help="none: only report"
    )
    parser.add_argument("--cases", nargs="+", choices=cases.CASES)
    parser.add_argument("--samplers", nargs="+", choices=cases.SAMPLERS)
    parser.add_argument("--seeds", nargs="+", type=int)
    parser.add_argument("--lengths", nargs="+", type=int)
    parser.add_argument("--tune", type=int)
    parser.add_argument("--draws", type=int)
    parser.add_argument("--full", action="store_true", help="shorten nothing")
    parser.add_argument("--against", default="7a441cc", help="the earlier commit")
    parser.add_argument("--publish", action="store_true", help="fill in the manual's tables")
    parser.add_argument("--output", type=Path, default=Path("build/benchmark"))
    return parser.parse_args(arguments)


def machine():
    processor, listing = platform.processor(), Path("/proc/cpuinfo")
    for line in listing.read_text().splitlines() if listing.exists() else []:
        if line.startswith("model name"):
            processor = line.partition(":")[2].strip()
    packages = ", ".join(f"{name} {metadata.version(name)}" for name in ("pymc", "arviz", "numba"))
    return {
        "Processor": f"{processor} ({platform.machine()}), {os.cpu_count()} cores",
        "Software": f"Python {platform.python_version()}, {packages}",
    }


def main(arguments=None):
    options = parse(arguments)
    logging.getLogger("pymc").setLevel(logging.ERROR)
    options.output.mkdir(parents=True, exist_ok=True)
    store, page = options.output / "results.json", options.output / "results.md"
    results = json.loads(store.read_text()) if store.exists() else {"machine": machine()}
    if options.parts and results["machine"] != machine():
        raise SystemExit(f"{store} is from another machine or stack: choose another --output")
    for part in options.parts:
        for key, row in PARTS[part](options):
            results.setdefault(part, {})[key] = row
            store.write_text(json.dumps(results, indent=1))
            page.write_text(report.markdown(results), encoding="utf-8")
            figures = {
                name: round(each, 2) for name, each in row.items() if isinstance(each, float)
            }
            print(part, key, figures, flush=True)
    page.write_text(report.markdown(results), encoding="utf-8")
    print(report.markdown(results))
    if "speed" in results:
        report.plot(results, options.output / "speed.png")
    if options.publish:
        manual = DOCS / "performance.md"
        manual.write_text(report.filled(manual.read_text("utf-8"), results), encoding="utf-8")
        if "speed" in results:
            report.plot(results, DOCS / "figures" / "speed.png")


if __name__ == "__main__":
    main()
