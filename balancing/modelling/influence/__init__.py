"""How weights follow the sample: each row's influence, and how much of its own noise a row's residual hides."""
