"""Raw columns, such as notes, timestamps, lists of codes and numbered IDs, as blocks of numbers."""
