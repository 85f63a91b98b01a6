"""The scheme "projection": BDF2, split into a solve for the velocity and one for the pressure, wall and outlets."""
