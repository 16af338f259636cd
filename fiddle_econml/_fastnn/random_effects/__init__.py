"""Random effects: small slopes on very many features, each too weak to select, in a linear mixed model."""
