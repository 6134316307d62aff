"""Files: archives, checkpoints and their migrations."""
