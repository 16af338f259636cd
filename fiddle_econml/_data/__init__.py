"""From the caller's tables to validated arrays."""
