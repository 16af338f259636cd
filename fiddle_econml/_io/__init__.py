"""From the files that users have to typed columns. No row or column is lost without a word."""
