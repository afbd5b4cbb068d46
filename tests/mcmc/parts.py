"""Reaches the updates within a step."""

from pymc_pgas.mcmc.factor.rule import FactorRule


def updates_of(step, kind):
    """Those of one kind, in the order in which they move."""
    return [each for each in dict.fromkeys(step._update.walk()) if isinstance(each, kind)]


def factor_rule(plan):
    return next(rule for rule in plan._rules if isinstance(rule, FactorRule))
