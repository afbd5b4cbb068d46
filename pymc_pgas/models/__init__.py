"""Ready models, and the conversion of users' data. They are plain PyMC, and know no sampler."""

from pymc_pgas.models.factors import fsv_model
from pymc_pgas.models.multivariate import msv_model
from pymc_pgas.models.univariate import sv_model
from pymc_pgas.models.var import var_model

__all__ = ["fsv_model", "msv_model", "sv_model", "var_model"]
