"""Step 2 of FIDDLE: FAST-NN. Knows nothing of EconML, DoWhy or Ray."""
