"""How a worker tells the driver of an error that every retry would repeat."""

ERROR_FILE = "input_error.json"
ERRORS: dict[str, type[Exception]] = {"input": ValueError, "network": ConnectionError, "step": RuntimeError}
"""Those errors, by the names that a worker writes into that file."""
