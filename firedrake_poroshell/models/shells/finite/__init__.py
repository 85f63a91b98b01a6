"""The hybrid element at large deformation. Its geometry is done in arrays, and only its materials in UFL."""
