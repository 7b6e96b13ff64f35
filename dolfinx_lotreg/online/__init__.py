"""The mesh-free solver and its file format. Internal: nothing here is public."""
