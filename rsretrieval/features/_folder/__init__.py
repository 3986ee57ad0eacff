"""The features folder: Parquet parts, and the ledger that says whether they are all there."""
