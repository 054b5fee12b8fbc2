"""The public calls, which read their arguments into one request and call down."""
