"""The generated models that every run of CI checks. What is not said here is left to the seed."""

from tests.generated.interpreters import Recipe

PLAIN = {"method": "guided", "thresholds": "usual", "discrete": None, "gaps": None, "x bound": None}
PLAIN |= {"rows": "normal", "observed factors": False, "components": 1}
LOWERED = PLAIN | {"thresholds": "lowered"}
AR1 = {"x law": "ar1", "x spelling": "AR1"}

#: Features that are each simple, and that a sampler can get wrong together.
AWKWARD = {
    "a last state that may be negative": PLAIN
    | {"family": "one_series", "x law": "square_root_diffusion", "x_sigma": "gamma"}
    | {"likelihood": "noise"},
    "a volatility that is switched off": PLAIN
    | AR1
    | {"family": "one_series", "discrete": "switches the volatility", "likelihood": "normal or t"},
    "a trend that is switched off": PLAIN
    | AR1
    | {"family": "moving_mean", "discrete": "switches the mean", "errors": "normal"}
    | {"mean": "path", "state law": "walk", "state steps": "Normal", "state bound": None}
    | {"state spelling": "RandomWalk", "state_sigma": "fixed"},
    "a large covariance beside a sum that the path scales": PLAIN
    | {"thresholds": "small proposals"}
    | {"family": "covariance", "assets": 3, "factor scales": "vague", "mean": "trend"}
    | {"trend's steps": "shared", "trend's spelling": "sum"},
}

FACTORS = LOWERED | {"family": "factors", "factors are declared": True, "x parameters": "apart"}
VAR = LOWERED | {"family": "autoregression", "kappa": "gamma", "x_phi": "fixed", "x_mu": "fixed"}
#: Between them and those above, every kind of update makes a move.
OTHERS = {
    "leverage with gaps": LOWERED
    | {"family": "leverage", "mean": "zero", "gaps": "scattered", "x_mu": "normal"},
    "an AR(2)": PLAIN | {"family": "one_series", "x law": "ar2", "likelihood": "counts"},
    "Laplace steps": PLAIN
    | {"family": "one_series", "x law": "walk", "x steps": "Laplace", "x_sigma": "half-normal"},
    "a trend with its own volatility": PLAIN
    | AR1
    | {"family": "moving_mean", "mean": "trend", "trend's steps": "own"},
    "two components": PLAIN
    | AR1
    | {"family": "one_series", "components": 2, "likelihood": "normal or t"},
    "coefficients under a Kalman filter": LOWERED
    | AR1
    | {"family": "moving_mean", "mean": "drifting", "drift": "gamma", "gaps": "scattered"},
    "equations": LOWERED | {"family": "equations", "b": "normal", "tau": "fixed"},
    "a full impact matrix with gaps": VAR
    | {"impact": "full", "impact_scale": "gamma", "coefficients": "horseshoe", "gaps": "scattered"},
    "a drifting VAR": VAR | {"impact": "lower", "coefficients": "drifting", "drift": "gamma"},
    "a hierarchy": PLAIN | {"family": "panel", "x parameters": "pooled", "x_spread": "gamma"},
    "two factors": FACTORS | {"factors": 2, "loadings": "of either sign", "errors": "normal"},
    "observed factors": FACTORS
    | {"factors": 1, "observed factors": True, "errors": "normal", "gaps": "scattered"},
    "skewed errors with jumps": PLAIN
    | AR1
    | {"family": "one_series", "likelihood": "skew t", "skewed errors have jumps": True},
    "multivariate t rows with gaps": PLAIN
    | {"family": "covariance", "rows": "student", "mean": "zero", "gaps": "scattered"},
    "regimes alone": PLAIN | {"family": "switching", "volatility": "by regime", "regimes": 3},
    "regimes in a path": PLAIN | {"family": "switching", "volatility": "a path that switches"},
    "the paper's method": PLAIN | AR1 | {"family": "common_path", "method": "paper"},
}


def recipe(choices):
    return Recipe(0, choices)
