"""Whom to treat: the value of a rule, a rule that is learnt, and the test of a ranking."""
