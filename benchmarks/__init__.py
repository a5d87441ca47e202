"""The benchmarks, with the scans and the harness that the tests share. See docs/benchmarks.md."""
