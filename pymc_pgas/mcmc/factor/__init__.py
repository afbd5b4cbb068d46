"""Factor models (Kastner, Frühwirth-Schnatter and Lopes 2017).

Each asset's errors are one *observation equation*, and so is each factor's own prior. Given the
factors, an asset that nearly is one could hardly change its volatility or its loadings. So those
move with the factors integrated out, and `rule.py` lists how.
"""
