"""Figures. Each draws a bounded number of marks, however many users and classes there are."""
