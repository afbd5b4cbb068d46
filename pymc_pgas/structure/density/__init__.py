"""Scoring a model: its log density, as scalar expressions."""
