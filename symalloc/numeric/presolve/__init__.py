"""Small reductions of the canonical problem, each of which makes one special case an ordinary one."""
