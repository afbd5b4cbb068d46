"""Users' tables and their time labels. This layer knows nothing of models."""
