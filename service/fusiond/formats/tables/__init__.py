"""Tables as people save them: `layout` finds the grid, `table` gives it meaning, `output` writes the result."""
