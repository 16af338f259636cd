"""The tests start dozens of processes, and each spends a third of its imports collecting no garbage."""

import gc

gc.set_threshold(100_000)
