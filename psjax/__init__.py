"""Minimize large partially separable functions under bounds."""
