"""The one reading of a model: its flat point, its terms, and its paths with their laws."""

from pymc_pgas.structure.reading.model import Reading, reading_for

__all__ = ["Reading", "reading_for"]
