"""The plan, its updates, and the filter and smoother. PyMC's step interface is unknown here."""
