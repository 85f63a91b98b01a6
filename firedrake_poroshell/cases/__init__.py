"""A typed case, its TOML file, other codes' case files, and the run that makes its report."""
