"""The `gpso` command."""
