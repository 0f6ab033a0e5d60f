"""Speed alone: devices, batches, compiler options, threads and a NumPy interpreter. None of it changes a result."""
