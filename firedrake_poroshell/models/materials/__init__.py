"""The laws of thin sheets, and the section that sums them through a shell's layers."""
