"""Measuring latency on this machine, against a relay that computes nothing."""
