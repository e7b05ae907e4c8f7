"""Commands: config in, plain function calls out."""
