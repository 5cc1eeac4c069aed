"""Samples and markers in, decisions out, with no I/O, clock or thread."""
