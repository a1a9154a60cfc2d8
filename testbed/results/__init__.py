"""What a run file says: estimates beside theory."""
