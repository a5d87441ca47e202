"""One lazy scan: a source of readings, and the steps that correct them.

The steps that need no search are here. Each of the others stands beside the code that finds it, in
`survey/faults/` or `prepare/`.
"""
