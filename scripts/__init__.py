"""Tools for contributors, sorted by purpose. They are not part of the installed package."""
