"""Step 3 of FIDDLE: scores and inference. Knows nothing of torch or learners."""
