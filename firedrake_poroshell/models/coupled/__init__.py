"""A free fluid with a wall. `interface` has the conditions between them."""
