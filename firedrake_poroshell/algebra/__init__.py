"""A model's terms as matrices, and solves with them. It knows kinds of terms, and no physics."""
