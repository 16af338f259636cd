"""What every layer needs: sums over workers, parameter checks, atomic writes, warnings, a Ray session."""
