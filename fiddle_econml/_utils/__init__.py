"""What every layer needs: sums over workers, the covariate matrix, checks, atomic writes, warnings."""
