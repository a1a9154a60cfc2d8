"""Points, their powers, and whether they fit the bench."""
