"""The `sglmm` command: reading files, options and output."""
