"""The command line: options, progress, reports and exit status."""
