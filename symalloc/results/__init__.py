"""Solutions, their sensitivities, and how they are shown."""
