"""The blocks that a solve leaves on pyadjoint's tape, and the derivatives in the data that they need."""
