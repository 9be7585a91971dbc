"""Tables as people save them: `layout` finds the grid, and `table` gives it meaning."""
