"""The experiment file and the bench file."""
