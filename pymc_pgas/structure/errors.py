"""Errors that say why a model cannot be sampled."""

from collections.abc import Iterable

import numpy as np


class UnsupportedModelError(ValueError):
    """The model is valid, but the particle Gibbs steps cannot sample it exactly.

    The message names the variable and the reason.
    """


def shape_error(name: str, observed: np.ndarray | None, cause: object) -> ValueError:
    """The error for a variable whose data and parameters do not fit together."""
    if observed is not None and observed.shape[1:] == (1,):
        return ValueError(
            f"The data of {name!r} are a column, of shape {observed.shape}. Against a path of "
            f"shape ({len(observed)},) that pairs every time with every other. Flatten the column, "
            "or write x[:, None]."
        )
    return ValueError(
        f"The density of {name!r} cannot be evaluated. Check that its data and the path have the "
        f"same length. The cause: {cause}"
    )


def no_path(names: Iterable[str]) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"None of the model's free variables ({', '.join(map(repr, names))}) is a latent path, "
        "whose log density is a sum of terms in nearby states. Declare one with pgas.AR1, or with "
        "one of PyMC's time series."
    )
