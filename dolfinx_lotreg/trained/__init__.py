"""The inside of a trained model: its functions on the mesh, with and without DOLFINx. Internal."""
