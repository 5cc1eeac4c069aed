"""Numba loops: arrays in, arrays out. They check no bounds, so callers check shapes."""
