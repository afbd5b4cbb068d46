"""The particle filters that take a model a day at a time, and so use only the past."""
