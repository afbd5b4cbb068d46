"""The refusal of a model."""


class UnsupportedModelError(ValueError):
    """The model is valid, but the particle Gibbs steps cannot sample it exactly.

    The message names the variable and the reason.
    """
