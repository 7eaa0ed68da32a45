"""The reader for PX4 ULog files."""
