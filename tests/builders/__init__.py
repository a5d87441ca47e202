"""Objects, scans, files and references that the tests and the benchmarks share."""
