"""The `clockchoir` command."""
