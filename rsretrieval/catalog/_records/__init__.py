"""Scene records: compressed columns in blocks, read on demand. docs/records.md has the format."""
