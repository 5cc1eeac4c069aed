"""Everything expensive that happens once and ends in a model file."""
