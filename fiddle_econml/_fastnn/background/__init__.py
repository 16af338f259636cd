"""The background: many effects, each too weak to select, as random effects in a mixed model."""
