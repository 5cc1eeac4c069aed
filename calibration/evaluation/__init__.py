"""Held-out scores of several recipes, for one person or a cohort."""
