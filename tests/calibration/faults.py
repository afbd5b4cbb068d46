"""Show that the calibration tests can fail: plant each fault in turn, and see it caught.

    python -m tests.calibration.faults

Each fault is an edit to a temporary copy of the package's source. A fault counts as caught only by
a z-score past its limit, and not by a crash. The copy with no fault must pass the same tests.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

ROOT = Path(__file__).parents[2]
TESTS = [
    "test_one_step.py::test_a_kernel_keeps_the_posterior[{}-cpfas]",
    "test_one_step.py::test_a_kernel_keeps_the_posterior[{}-joint_metropolis]",
    "test_geweke.py::test_the_steps_keep_the_joint_distribution[{}]",
]


class Fault(NamedTuple):
    """``edits`` maps text that occurs once in ``file`` to its replacement."""

    title: str
    file: str
    edits: dict[str, str]
    setting: str


# Before sampling, the package checks its unguided density against PyMC's, and would refuse a model
# outright. Faults in that density are therefore planted only where the guide has some sharpness.
FAULTS = {
    "ancestor": Fault(
        "The ancestor is drawn without its transition density",
        "mcmc/volatility/particle_filter.py",
        {" - 0.5 * z * z": ""},
        "normal-paper",
    ),
    "guided-ancestor": Fault(
        "The same, in the guided filter",
        "mcmc/volatility/particle_filter.py",
        {" - 0.5 * z * z": ""},
        "normal-guided-2_particles-poor_sites",
    ),
    "antithetic": Fault(
        "The particles' innovations are centred without being widened",
        "mcmc/volatility/particle_filter.py",
        {", 0.0) * _WIDENING": ", 0.0)"},
        "normal-guided",
    ),
    "skew-jacobian": Fault(
        "The skew of the Hamiltonian coordinates has no Jacobian",
        "mcmc/gaussian/kernels/coordinates.py",
        {"result += math.log(slope)": "result += 0.0 * slope"},
        "moving-trend-guided",
    ),
    "path-jacobian": Fault(
        "The Jacobian from the path to its innovations is dropped",
        "mcmc/volatility/guide/whitened.py",
        # Not in the density itself: the search for its mode would then run off, and the move stall.
        {
            "    lane, acceptance = accept(": (
                "    for t in range(density.length):\n"
                "        log_proposal += log(get(guide.chain, (t, SD)))\n"
                "    lane, acceptance = accept("
            )
        },
        "normal-guided",
    ),
    "transform-jacobian": Fault(
        "The Jacobians of the parameters' transforms are dropped",
        "structure/density/log_densities.py",
        {"sum=False": "sum=False, jacobian=False"},
        "normal-guided",
    ),
    "first-state": Fault(
        "The first state's density is dropped",
        "mcmc/volatility/guide/whitened.py",
        {
            "squares += w * w": "squares += 0.0 * w if sharpness and t == 0 else w * w",
            "*= sd * precision": "*= sd if sharpness and t == 0 else sd * precision",
        },
        "normal-guided",
    ),
    "stale-path": Fault(
        "The reference path is stale after a parameter move",
        "mcmc/volatility/guide/whitened.py",
        {"if lane != 0:": "if lane < 0:"},
        "normal-guided",
    ),
    "proposal-ratio": Fault(
        "The proposal ratio has the wrong exponent",
        "mcmc/metropolis/kernel.py",
        {"(degrees + len(steps))": "degrees"},
        "normal-guided",
    ),
    "spread-jacobian": Fault(
        "The proposals' transport map loses its Jacobian",
        "mcmc/metropolis/kernel.py",
        {"log_proposal - log_jacobian": "log_proposal"},
        "normal-guided-2_particles-poor_sites",
    ),
    "walk-chance": Fault(
        "The chance of making a walk is left out of its weights",
        "mcmc/volatility/guide/whitened.py",
        {"log_proposal -= log(": "log_proposal -= 0.0 * log("},
        "normal-guided-walk_alone",
    ),
    "far-side": Fault(
        "The antithetic choice is made with no regard for the way back",
        "mcmc/metropolis/antithetic.py",
        {
            "chances / at_least(get(work, _LOADS), work[_LOADS, 0])": (
                "weights * get(work, 0) / total(weights * get(work, 0))"
            )
        },
        "normal-guided",
    ),
    "grid-chance": Fault(
        "A path's chance on the grid is left out of its weight",
        "mcmc/volatility/embedded_hmm/kernel.py",
        {"values) - log_chances": "values) - log_chances * 0.0"},
        "leverage-guided-poor_sites-grid_0.16",
    ),
    "grid-jacobian": Fault(
        "The grid's spacing follows θ without its Jacobian",
        "mcmc/volatility/embedded_hmm/kernel.py",
        {"log(spacing * later)": "log(later)"},
        "leverage-guided-grid_1.0",
    ),
    "grid-stray": Fault(
        "A state that lies beyond the grid gets points of its own",
        "mcmc/volatility/embedded_hmm/kernel.py",
        {"counts[day, MOST_POINTS] if inside else 1": "counts[day, MOST_POINTS]"},
        "leverage-guided-poor_sites-grid_0.16",
    ),
    "grid-wide": Fault(
        "The chance of taking the wide grid is left out of its weights",
        "mcmc/volatility/embedded_hmm/kernel.py",
        {"log_weights += log(": "log_weights += 0.0 * log("},
        "leverage-guided-grid_0.4",
    ),
    "grid-stale": Fault(
        "A pass over the grid gives more draws, though the point has changed",
        "mcmc/volatility/embedded_hmm/moves.py",
        {"elif self._has_changed(values):": "elif False:"},
        "leverage-guided-grid_1.0",
    ),
    "stretch-jacobian": Fault(
        "The proposals' tails are stretched without their Jacobian",
        "mcmc/metropolis/transport.py",
        {"spread + log(1 + 2 * stretch)": "spread"},
        "normal-guided-2_particles-poor_sites",
    ),
    "beta-shape": Fault(
        "The shape in the draw of β² is off by a half",
        "mcmc/metropolis/conjugate.py",
        {"rng.gamma(": "rng.gamma(0.5 + "},
        "multivariate-paper",
    ),
    "block-order": Fault(
        "A Gaussian block is drawn before its scales move without it",
        "mcmc/gaussian/kernels/hamiltonian.py",
        {
            "    collapsed.draw(density, values, stream)\n": "",
            "    for k in range(len(trajectories)):": (
                "    collapsed.draw(density, values, stream)\n"
                "    for k in range(len(trajectories)):"
            ),
        },
        "moving-trend-guided",
    ),
    "factors-determinant": Fault(
        "The factors are integrated out without their determinant",
        "mcmc/gaussian/kernels/daily.py",
        {"0.5 * terms + logarithm": "0.5 * terms + 0.0 * logarithm"},
        "factor-guided",
    ),
    "scaling-jacobian": Fault(
        "A column of loadings is scaled without its Jacobian",
        "mcmc/factor/interweaving.py",
        {"self._growth = len(linear)": "self._growth = 0"},
        "factors-guided",
    ),
}


def planted_source(fault):
    source = (ROOT / "pymc_pgas" / fault.file).read_text(encoding="utf-8")
    for old, new in fault.edits.items():
        if source.count(old) != 1:
            raise LookupError(f"{fault.file} has {old!r} {source.count(old)} times: update FAULTS")
        source = source.replace(old, new)
    return source


def run_tests(copy, settings):
    """Each test's largest abs(z), and whether it was past the limit, by the name of its file."""
    chosen = [f"tests/calibration/{test.format(each)}" for test in TESTS for each in settings]
    chosen = [test for test in chosen if "posterior[factors-" not in test]  # It has no exact draws.
    report = copy / "report.xml"
    report.unlink(missing_ok=True)
    command = [
        sys.executable,
        "-m",
        "pytest",
        "--numprocesses=0",
        f"--junitxml={report}",
        "-o",
        "junit_logging=system-out",
    ]
    environment = os.environ | {"PYTHONPATH": str(copy), "NUMBA_CACHE_DIR": str(copy / "cache")}
    environment["PYTHONDONTWRITEBYTECODE"] = "1"
    done = subprocess.run(
        [*command, *chosen], cwd=copy, env=environment, capture_output=True, text=True
    )
    if done.returncode > 1:
        raise RuntimeError(done.stdout + done.stderr)
    outcomes = {"test_one_step": [], "test_geweke": []}
    for case in ElementTree.parse(report).iter("testcase"):
        found = re.search(r"z = (\S+) .* limit is (\S+)", case.findtext("system-out", ""))
        if found:
            score, limit = map(float, found.groups())
            outcomes[case.get("classname").rpartition(".")[2]].append(
                (abs(score), abs(score) >= limit)
            )
    return {file: max(found, default=None) for file, found in outcomes.items()}


def show(title, outcomes):
    """Print a row, and say whether any test was past its limit."""
    cells = [
        "no score" if each is None else f"**{each[0]:.1f}**" if each[1] else f"{each[0]:.1f}"
        for each in outcomes.values()
    ]
    caught = any(each[1] for each in outcomes.values() if each)
    print(f"| {title} | {' | '.join(cells)} | {'yes' if caught else 'no'} |", flush=True)
    return caught


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.calibration.faults", description=__doc__)
    parser.add_argument("--faults", nargs="+", choices=FAULTS, default=list(FAULTS))
    faults = [FAULTS[name] for name in parser.parse_args().faults]
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        for name in "pymc_pgas", "tests":
            shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
        shutil.copy(ROOT / "pyproject.toml", copy)
        sources = [planted_source(fault) for fault in faults]
        print("| Fault | One-step, largest abs(z) | Geweke, largest abs(z) | Caught |")
        print("| --- | --- | --- | --- |")
        control = run_tests(copy, sorted({fault.setting for fault in faults}))
        passed = not show("None", control) and all(control.values())
        for fault, source in zip(faults, sources, strict=True):
            file = copy / "pymc_pgas" / fault.file
            original = file.read_bytes()
            file.write_text(source, encoding="utf-8")
            passed &= show(fault.title, run_tests(copy, [fault.setting]))
            file.write_bytes(original)
    raise SystemExit(not passed)


if __name__ == "__main__":
    main()
