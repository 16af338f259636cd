"""Step 1 of FIDDLE: the factors."""
