"""What the library checks about any method's weights, and how it explains that there are none."""
