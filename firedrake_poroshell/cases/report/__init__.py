"""report.html: one file that says what was run and what came of it."""
