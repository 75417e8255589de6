"""Each piece of work beside what a researcher would otherwise use. Run with `make bench`."""
