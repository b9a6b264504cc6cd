"""What a dose and treatments over time share. Both balance the products that `data/products.py` makes."""
