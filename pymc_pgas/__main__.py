"""The demonstration: ``python -m pymc_pgas`` fits the S&P 500 and draws its volatility."""

import argparse
import time
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import arviz as az
import pymc as pm

import pymc_pgas as pgas


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the demonstration with these command-line arguments."""
    options = _options(arguments)
    if missing := [name for name in ("arch", "matplotlib") if find_spec(name) is None]:
        raise SystemExit(
            f"The demonstration needs {' and '.join(missing)}. Install the `examples` extra: run "
            '`pip install ".[examples]"` in a clone of pymc-pgas.'
        )
    import matplotlib.pyplot as plt

    returns = pgas.datasets.sp500()
    first, last = returns.index[[0, -1]].date
    print(f"S&P 500: {len(returns):,} daily returns in percent, {first} to {last}", flush=True)
    model = pgas.sv_model(returns)
    start = time.perf_counter()
    idata = pm.sample(
        options.draws,
        tune=options.tune,
        chains=options.chains,
        random_seed=options.seed,
        model=model,
        # The summary below checks the parameters. Checking every state takes longer than the fit.
        compute_convergence_checks=False,
    )
    seconds = time.perf_counter() - start
    # ArviZ 1 would round phi's interval to 0.98 and 1.
    summary = az.summary(idata, var_names=["mu", "phi", "sigma"], round_to="none").round(4)
    summary = summary.round({"ess_bulk": 0, "ess_tail": 0, "r_hat": 3})
    print(f"\n{summary.to_string()}\n")
    print(f"Time: {seconds:.1f} s, with compiling, which is slowest on the first run.")

    figure = pgas.plot_volatility(idata, model, unit="%")[0].figure
    figure.savefig(options.figure, dpi=150)
    plt.close(figure)
    print(f"Saved the figure of the volatility as {options.figure}")


def _options(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m pymc_pgas",
        description="Fit a stochastic volatility model to the S&P 500's daily returns of 2005 to "
        "2011, print the posterior's summary, and save a figure of the volatility.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    parser.add_argument("--draws", type=int, default=1000, help="draws kept from each chain")
    parser.add_argument("--tune", type=int, default=1000, help="tuning draws in each chain")
    parser.add_argument("--chains", type=int, default=4, help="number of chains")
    parser.add_argument("--seed", type=int, default=1, help="random seed")
    parser.add_argument("--figure", type=Path, default="volatility.png", help="file to save")
    options = parser.parse_args(arguments)
    # R-hat needs two chains of four draws.
    for name, least in (("draws", 4), ("tune", 0), ("chains", 2), ("seed", 0)):
        if getattr(options, name) < least:
            parser.error(f"--{name} must be at least {least}")
    if options.figure.suffix.lower() not in (".png", ".pdf", ".svg"):
        parser.error("--figure must name a .png, .pdf or .svg file")
    if not options.figure.parent.is_dir():
        parser.error(f"--figure is in the folder {options.figure.parent}, which does not exist")
    return options


if __name__ == "__main__":
    main()
