"""What a block of ticks teaches of each sensor. Start at `learn.py`.

Every function returns new records and arrays, and leaves those that it was given as they are.
"""
