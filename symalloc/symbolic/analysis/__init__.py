"""The symbolic stage: pieces, derivatives, claims to prove, inverses, the method."""
