"""How the effect varies with X: regressions of the scores on it."""
