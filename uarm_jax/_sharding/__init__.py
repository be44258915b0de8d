"""Device meshes, and matrices that are sharded over them."""
