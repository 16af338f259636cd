"""The kinds of treatment and of outcome. Each answers for itself, so that no step asks which it has."""
