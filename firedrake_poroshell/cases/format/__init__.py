"""What a case may say, in TOML or in Python. Nothing here needs a mesh."""
