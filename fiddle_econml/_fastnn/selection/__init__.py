"""Which terms a model reads."""
