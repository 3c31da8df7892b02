"""Public Python names that need studies, files or figures."""
