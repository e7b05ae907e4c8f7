"""The base classes that several encoders share."""
