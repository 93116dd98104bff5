"""From derivations to source code, and from source code to running kernels."""
