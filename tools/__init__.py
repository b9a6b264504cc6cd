"""What keeps the manual true and builds its site. None of it is installed with the library."""
