"""Measure a scan: its noise, its faults, and how much room and smoothing its object needs.

Nothing here changes the user's data or decides how they are solved. `whole.survey_scan` is the way
in, and it returns one frozen `Survey`.
"""
