"""The ways to make a field meet its conditions: one a folder. `choose.py` lists them."""
