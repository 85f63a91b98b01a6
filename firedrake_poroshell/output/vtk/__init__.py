"""The files of a ParaView series."""
