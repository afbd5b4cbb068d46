"""A fit beside a model of more days: whether they agree, and the draws carried forward."""
