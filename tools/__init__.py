"""These scripts build the manual. They are not part of the package."""
