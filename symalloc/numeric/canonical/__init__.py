"""The one form of a problem that presolve, every method and the certificate work on."""
