"""Censored times: hazards, and the pseudo-outcomes that they give. Knows nothing of torch or learners."""
