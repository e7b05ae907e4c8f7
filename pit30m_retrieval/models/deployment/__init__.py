"""Running a finished encoder fast, or outside this package."""
