"""The model file: its schema, saving and loading."""
