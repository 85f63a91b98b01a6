"""What a flow carries."""
