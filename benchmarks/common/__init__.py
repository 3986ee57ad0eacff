"""What every benchmark shares: measuring a process, the page cache, and reporting."""
