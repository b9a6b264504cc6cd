"""Our solver for any declaration: an interior point on the rows, with Clarabel for the small problem above them."""
