"""The one step from cells to typed values, for pandas, polars, Arrow, files and workers alike."""
