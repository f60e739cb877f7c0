"""Maps of tissue microstructure from diffusion MRI."""
