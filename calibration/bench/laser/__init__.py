"""The L-I curve: up to lasing, on to the limit, then its bends."""
