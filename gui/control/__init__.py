"""Starting and stopping work on the bench."""
