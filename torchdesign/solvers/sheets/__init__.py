"""The one search for run sheets, and the bound for sheets whose runs are tied together."""
