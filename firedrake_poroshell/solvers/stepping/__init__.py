"""The time stepper and its schemes."""
