"""One module a `refine=` method, each with `RefinerSettings` and `build(database, settings)`."""
