"""Reading meshes, writing results and drawing pictures."""
