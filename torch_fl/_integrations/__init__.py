"""What serves the public modules for other libraries."""
