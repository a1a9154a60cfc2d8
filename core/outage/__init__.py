"""What given powers achieve on a channel."""
