"""`FIDDLE`: the steps of a fit, its result, and all that is made from the result."""
