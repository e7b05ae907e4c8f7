"""One module a dataset, each with `ReaderSettings` and `read(path, settings, crs)`."""
