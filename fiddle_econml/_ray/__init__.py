"""Having Ray: a session, and what its cluster can do. Ray's private names are used here only."""
