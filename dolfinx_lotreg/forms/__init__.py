"""From the user's UFL to fields on the reference domain. Internal."""
