"""Running notebooks, singly and in batches. Knows papermill and no mathematics."""
