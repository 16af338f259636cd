"""FAST-NN: projection, selection, network and training. Knows nothing of EconML, DoWhy or Ray."""
