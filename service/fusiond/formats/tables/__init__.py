"""Tables as people save them.

    unpack → layout → timeline → survey → table, long_form → recording

`unpack` turns any file into text, `layout` finds the grid in it, and `timeline` the times. `survey` reads
it once, and `table` describes its series. `recording` chooses among those of one or several files, with what
`quantities` and `series` make of their names and values, and merges their rows. `agreement` doubts a choice
by the values, and `track` finds a location.
"""
