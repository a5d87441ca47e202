"""The benchmarks. They use the scans and the harness of tests/builders. See docs/benchmarks.md."""
