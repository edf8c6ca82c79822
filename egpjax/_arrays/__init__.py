"""Types, pytrees and dtypes, and where an array lives."""
