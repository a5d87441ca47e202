"""Pure functions from a problem, its survey and the memory budget to a `Plan`.

All policy lives here and in `survey`. `planning.make_plan` is the way in.
"""
