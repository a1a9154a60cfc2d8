"""Results for people: plots, the report, exports and figures."""
