"""A simulated person in an EEG cap, for files and for live streams."""
