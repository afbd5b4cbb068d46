"""The filters that walk a model's days, for scores, PIT values and backtests."""
