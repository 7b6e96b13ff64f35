"""From snapshots to a map that aligns them, keeps the walls and does not fold. Internal."""
