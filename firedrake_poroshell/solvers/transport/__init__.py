"""The transport of solutes, which is solved after the flow that carries them."""
