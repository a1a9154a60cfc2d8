"""Fades chosen from the verdicts so far, to spend packets where each round's verdict changes."""
