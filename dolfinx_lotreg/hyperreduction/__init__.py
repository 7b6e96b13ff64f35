"""From mapped fields to terms that need no mesh. Internal."""
