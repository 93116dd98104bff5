"""Ways to run a pass: NumPy, machine code with its cache and threads, and Dask."""
