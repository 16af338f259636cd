"""The default's two FAST-NNs for one study, and their correction."""
