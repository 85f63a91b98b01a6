"""A run on the tape: its start, and the transpose of each scheme's step."""
