from tests.analysis.conftest import interpret_pymcs_functions

__all__ = ["interpret_pymcs_functions"]
