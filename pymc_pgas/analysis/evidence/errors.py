"""Why a marginal likelihood is not given."""

from pymc_pgas.structure.errors import UnsupportedModelError

_SCORES = "Compare predictive scores instead, with particle_filter or backtest and compare_scores."


def refusal(reason: str, advice: str = _SCORES) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"The model's marginal likelihood could not be given an honest error, since {reason}. "
        + advice
    )
