"""The one reading of a `pm.Model`, which every later layer asks."""
