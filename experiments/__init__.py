"""Studies that are run by hand: `python -m experiments.<name>`."""
