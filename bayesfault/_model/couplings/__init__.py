"""P(Γ | a; κ): three ways to tie the surface to the potency's normals."""
