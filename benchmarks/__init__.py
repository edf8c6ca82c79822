"""Times egpjax beside its peers. Run `python -m benchmarks --help`."""
