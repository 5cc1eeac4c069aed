"""The recipes, one module or package a paper."""
