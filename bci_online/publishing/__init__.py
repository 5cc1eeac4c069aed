"""The wire format, its publisher and its client."""
