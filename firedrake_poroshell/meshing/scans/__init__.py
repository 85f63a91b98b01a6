"""From a scanned surface to a named volume mesh. Below `mesh_vessel`, all is serial and works on plain arrays."""
