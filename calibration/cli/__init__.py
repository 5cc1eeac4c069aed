"""Calibration's commands, which join the command line through entry points."""
