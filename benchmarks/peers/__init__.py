"""Size, speed, cold start and memory of our index beside other libraries."""
