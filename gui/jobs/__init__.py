"""What the worker processes run. No Qt."""
