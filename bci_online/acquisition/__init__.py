"""What amplifiers send: LSL streams, channels, units, triggers and time."""
