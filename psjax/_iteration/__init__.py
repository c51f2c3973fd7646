"""The step that the methods share, their interface, the statuses, and the check of success."""
