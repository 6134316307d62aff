"""What all sets share: choosing runs, making them, keeping them and comparing them."""
