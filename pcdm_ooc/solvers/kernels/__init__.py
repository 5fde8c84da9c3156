"""The coordinate update that every solver shares."""
